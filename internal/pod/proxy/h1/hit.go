package h1

import (
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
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
		var file *os.File
		if w.TakesFiles() {
			file = l.fileOf(bodyID{entry, hit.Encoding}, body)
		}
		return b, w.WriteBoth(b, body, file)
	}
	b = append(b, body...)
	_, err := w.Write(b)
	return b, err
}

const (
	// Below this a copy costs less than the second system call. Above, a socket seldom takes it all at once.
	smallestFiled, largestFiled = 48 << 10, 1 << 20
	// A file costs a few hits to make, so only a page that is asked for often should get one.
	fileOneHitIn = 64
	fileIdleTime = time.Minute
	// Files are outside the heap, and this share fits in what the memory limit has above GOMEMLIMIT.
	memoryPerFiledByte = 16
	mostFiledBytes     = 32 << 20
)

// bodyID names a page's own body, or one of its encodings.
type bodyID struct {
	page     *item.Page
	encoding *item.Encoding
}

// bodyFile is a copy of a hot, large body in a file in memory, which the kernel sends without copying it again.
// A Page has its bodies for good, so no file is ever out of date.
type bodyFile struct {
	*os.File
	size uint32
}

func newBodyFiles(memoryBytes int64) *otter.Cache[bodyID, bodyFile] {
	return otter.Must(&otter.Options[bodyID, bodyFile]{
		MaximumWeight:    uint64(max(min(memoryBytes/memoryPerFiledByte, mostFiledBytes), 1)),
		Weigher:          func(_ bodyID, f bodyFile) uint32 { return f.size },
		ExpiryCalculator: otter.ExpiryAccessing[bodyID, bodyFile](fileIdleTime),
		OnAtomicDeletion: func(e otter.DeletionEvent[bodyID, bodyFile]) { _ = e.Value.Close() },
	})
}

// fileOf returns the file of a page's body, or nil. It may be closed at any time.
func (l *Lane) fileOf(id bodyID, body []byte) *os.File {
	if len(body) < smallestFiled || len(body) > largestFiled {
		return nil
	}
	if f, found := l.files.GetIfPresent(id); found || rand.N(fileOneHitIn) != 0 {
		return f.File
	}
	file, err := intake.FileOf(body)
	if err == nil { // without one, the body is copied
		l.files.Set(id, bodyFile{file, uint32(len(body))})
		l.files.CleanUp()
	}
	return file
}
