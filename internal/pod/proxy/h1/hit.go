package h1

import (
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

// A body up to this size is copied behind its head; for a larger one, a gathering write costs less.
const largestCopied = 8192

// hit is a page in memory that answers a request.
type hit struct {
	page.Found
	policy *page.Policy
}

// find is lookup.Search.Find for what is fresh in memory, and can be sent as it is stored.
// If the URL's own entry is no answer, it leaves that in peeked.
func (l *Lane) find(r *request, peeked *page.Result) (hit hit, found bool) {
	store := l.store
	resource := page.Resource{Store: store, Policy: store.OnlyPolicy()}
	if resource.Policy == nil {
		if resource, found = r.resource(store); !found {
			return hit, false
		}
	}
	var cookies page.Cookies
	if r.hasCookie {
		cookies = resource.Cookies(r.values("Cookie"))
	}
	if cookies.Bypass != "" || !r.hasPlainKey(store.Plan.Origin.KeyHeaders) {
		return hit, false
	}
	r.keptCookies = cookies.Kept
	asker := resource.NewAsker(r.keptValues, cookies, nil)
	key := resource.Key
	if key == "" { // the commonest hit allocates nothing
		key = store.Prefix + r.target
	}
	hit.Result, found = store.Cache.Peek(key)
	// The variants of a URL mostly have one Vary, and a selector costs a digest.
	first, vary, selector := hit.Result, []string(nil), asker.Selector(nil, false)
	for depth := 0; found && hit.Value.Page() != nil; depth++ {
		entry := hit.Value.Page()
		if !slices.Equal(entry.Vary, vary) {
			vary, selector = entry.Vary, asker.Selector(entry.Vary, false)
		}
		if asker.ConcernsBy(entry, selector) {
			if entry.Status != 0 && asker.Accepts(&hit.Found) && !origin.HasReference(entry.Head) &&
				(!page.IsUntagged(entry) || store.Untagged.AreKnownValid()) {
				hit.Encoding, hit.policy = asker.EncodingOf(entry), resource.Policy
				store.Insights.ReadPage(key, resource.Site.Host, entry.Selector, insights.Hit)
				return hit, true
			}
			break
		}
		if depth == page.Deepest {
			break
		}
		if resource.Key == "" {
			resource.Key = store.Prefix + r.target
		}
		next := resource.Below(page.Place{Depth: depth}, entry, selector, asker.Needs)
		hit.Result, found = store.Cache.Peek(next.Key)
	}
	*peeked = first
	return hit, false
}

// write sends a hit, and returns the buffer for reuse.
func (l *Lane) write(w *intake.Conn, b []byte, hit *hit) ([]byte, error) {
	entry, body := hit.Value.Page(), hit.Body()
	b, outcome := l.store.AppendHead(appendStatusLine(b, entry.Status), &hit.Found, hit.policy)
	l.store.ProxyReads.Count(outcome)
	if entry.Status != http.StatusNoContent {
		b = appendLength(b, int64(len(body)))
	}
	b = append(b, "\r\n"...)
	if len(body) > largestCopied {
		var filed intake.FilePart
		if w.TakesFiles() {
			filed = l.files.partOf(bodyID{entry, hit.Encoding}, body)
		}
		return b, w.WriteBoth(b, body, filed)
	}
	b = append(b, body...)
	_, err := w.Write(b)
	return b, err
}
