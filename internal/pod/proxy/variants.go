package proxy

import (
	"crypto/sha256"
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
)

// The first response for a URL is stored under the URL's key. A request that it does not suit
// tries a few of the URL's slots, whose keys hold that first page's generation. So invalidating
// one key loses every variant, and a client cannot make more of them than there are slots.
const (
	variantSlots = 32
	variantTries = 4
)

func varyNames(header http.Header) []string {
	names := members(header["Vary"])
	for i, name := range names {
		names[i] = http.CanonicalHeaderKey(name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// selector digests the values that the origin would see for the named headers.
func selector(names []string, values func(name string) []string) string {
	if len(names) == 0 {
		return ""
	}
	var b []byte
	for _, name := range names {
		var lines []string
		if !withheld(name) {
			lines = values(name)
		}
		b = item.AppendList(b, normalize(name, lines))
	}
	sum := sha256.Sum256(b)
	return string(sum[:16])
}

// normalize makes only the changes that RFC 9111, section 4.1, knows to keep the meaning.
// A header that is present, even if empty, differs from one that is not.
func normalize(name string, lines []string) []string {
	switch {
	case len(lines) == 0:
		return nil
	case name == "Accept-Encoding" || name == "Accept-Language" || name == "Accept-Charset":
		return []string{strings.ToLower(strings.ReplaceAll(strings.Join(members(lines), ","), " ", ""))}
	default:
		return []string{strings.Join(lines, ", ")}
	}
}

// asker is what decides which pages a request may have.
type asker struct {
	values func(name string) []string
	// needs is the flags that its credentials ask of a page.
	needs item.Flags
}

func askerOf(values func(name string) []string) asker {
	a := asker{values: values}
	if len(values("Authorization")) > 0 {
		a.needs |= item.ServesAuthorization
	}
	if len(values("Cookie")) > 0 {
		a.needs |= item.ServesCookie
	}
	return a
}

// concerns reports whether a page or marker is the one for this request.
func (a asker) concerns(page *item.Page) bool {
	return (a.needs != 0 || !page.Has(item.OnlyCredentialed)) && page.Selector == selector(page.Vary, a.values)
}

// mayHave reports whether a page that concerns the request may answer it.
func (a asker) mayHave(page *item.Page) bool {
	return page.Status != 0 && page.Flags&a.needs == a.needs
}

// variantKey is where the request's variant may be, at a try from 0 to variantTries-1.
func (a asker) variantKey(urlKey string, first *item.Page, try int) string {
	slot := try
	if digest := selector(first.Vary, a.values); digest != "" {
		slot += int(digest[0])
	}
	return urlKey + " " + first.Generation + string(rune('A'+slot%variantSlots))
}
