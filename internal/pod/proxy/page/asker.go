package page

import (
	"crypto/sha256"
	"slices"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// selectorSize is that of a selector's digest, which a scope may follow.
const selectorSize = 16

// Asker is what decides which pages a request may have.
type Asker struct {
	// Values returns a request header, without the cookies that the tier ignores.
	Values func(name string) []string
	// Needs is the flags that its credentials ask of a page.
	Needs item.Flags

	// keyHeaders and scope are the tier's. base is the request's selector for a page with no Vary.
	keyHeaders  []string
	scope, base string
}

// NewAsker takes a request that has no Authorization. respelt is what else belongs in its key.
func (r *Resource) NewAsker(values func(name string) []string, cookies Cookies, respelt []string) Asker {
	a := Asker{Values: values, keyHeaders: r.Store.Plan.Origin.KeyHeaders, scope: r.Policy.scope, base: r.Policy.scope}
	if cookies.Unkeyed {
		a.Needs = item.ServesCookie
	}
	if a.scope == "" {
		return a
	}
	b, present := item.AppendList(item.AppendList(make([]byte, 0, 256), cookies.Keyed), respelt), false
	for _, name := range a.keyHeaders {
		lines := values(name)
		b, present = item.AppendList(b, rfc9111.Selecting(name, lines)), present || len(lines) > 0
	}
	if present || len(cookies.Keyed)+len(respelt) > 0 {
		a.base = a.digest(b)
	}
	return a
}

func (a Asker) digest(values []byte) string {
	sum := sha256.Sum256(values)
	return string(sum[:selectorSize]) + a.scope
}

// HasKeyValues reports whether the request has any of the headers and cookies in origin.key.
func (a Asker) HasKeyValues() bool { return a.base != a.scope }

// Sends reports whether a load has the request's own header of this name.
func (a Asker) Sends(name string) bool {
	return !rfc9111.Withheld(name) || slices.Contains(a.keyHeaders, name)
}

// Concerns reports whether a page or marker is the one for this request.
func (a Asker) Concerns(page *item.Page) bool {
	return a.ConcernsBy(page, a.Selector(page.Vary, false))
}

// ConcernsBy is Concerns for a caller that has the request's Selector for the page's Vary.
func (a Asker) ConcernsBy(page *item.Page, selector string) bool {
	if page.Has(item.Directory) || a.Needs == 0 && page.Has(item.OnlyCredentialed) {
		return false
	}
	if IsUntagged(page) {
		selector = a.Selector(page.Vary, true)
	}
	return page.Selector == selector
}

// MayHave reports whether a page that concerns the request may answer it. Earlier releases stored pages
// that may depend on the visitor's address.
func (a Asker) MayHave(page *item.Page) bool {
	return HasResponse(page) && a.Needs&^page.Flags == 0 && !rfc9111.MayDependOnAddress(page.Status, page.Vary)
}

// Accepts reports whether an entry that concerns the request answers it.
func (a Asker) Accepts(found *Found) bool {
	switch page := found.Value.Page(); {
	case !a.MayHave(page) || slices.ContainsFunc(page.Vary, a.loadLacked):
		return false
	case !page.Has(item.MustValidate) || found.Failed || found.Stale || found.OriginStatus != 0:
		return true
	default: // it was not checked for this request
		waited := found.Source == cachecore.Shared || page.Has(item.Pending)
		return waited && page.Has(item.ServesWaiters) && a.IsAnonymousTo(page.Vary)
	}
}

// loadLacked reports whether the request has a header such as X-Forwarded-User, which no load has.
func (a Asker) loadLacked(name string) bool {
	return rfc9111.Reroutes(name) && name != "X-Forwarded-Host" && name != "X-Forwarded-Proto" &&
		len(a.Values(name)) > 0 && !a.Sends(name)
}

// IsAnonymousTo reports whether the request has no credentials but those that a page varies by.
func (a Asker) IsAnonymousTo(vary []string) bool {
	return a.Needs == 0 || a.Needs == item.ServesCookie && slices.Contains(vary, "Cookie")
}

// Selector digests the values that a load sends for the named headers and for origin.key. Release 0.1.0 sent
// Accept-Encoding as it came, so its pages are found by that.
func (a Asker) Selector(names []string, encodingAsItCame bool) string {
	if len(names) == 0 {
		return a.base
	}
	b := append(make([]byte, 0, 256), a.base...)
	for _, name := range names {
		var lines []string
		switch {
		case name == "Accept-Encoding" && !encodingAsItCame:
			if accepted := rfc9111.AcceptedEncodings(a.Values(name)); accepted != rfc9111.IdentityEncoding {
				lines = []string{accepted}
			}
		case !rfc9111.Withheld(name):
			lines = a.Values(name)
		}
		b = item.AppendList(b, rfc9111.Selecting(name, lines))
	}
	return a.digest(b)
}
