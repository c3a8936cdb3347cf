package item

import "time"

// Item is a key's value or a page's body.
type Item struct {
	Body []byte
	// Meta is nil for a value with no content type and no Expiry.
	Meta *Meta
}

// Meta has a ContentType and an Expiry for a key, or a Page.
type Meta struct {
	ContentType string
	Expiry      Expiry
	Page        *Page
}

// Page is a stored response, or a marker that stands in for one that may not be stored.
type Page struct {
	// Status is zero for a marker.
	Status int
	// Head is the header lines as they are sent, without Age, Cache-Status and Content-Length.
	Head []byte
	// Age is what the response had when it was stored.
	Age time.Duration
	// Vary names request headers, and Selector is a digest of the values that they had.
	Vary     []string
	Selector string
	// Generation is part of the keys of the URL's other variants, which are lost with it.
	Generation string
	Flags      Flags
	// Unsent is the origin's header lines that Head leaves out or changes, and Encodings are the body as the
	// tier has compressed it. Only a Scoped page has either.
	Unsent    []byte
	Encodings []Encoding
}

// Encoding is a page's body in a content coding, with the header lines that are sent with it.
type Encoding struct {
	Name       string
	Head, Body []byte
}

// Flags are what is known of a Page. The values are stored.
type Flags uint64

const (
	// ServesAuthorization allows the page for requests with that header.
	ServesAuthorization Flags = 1 << iota
	// ServesCookie does the same for Cookie.
	ServesCookie
	// MustValidate is a page that serves only requests that were checked with the origin.
	MustValidate
	// OnlyCredentialed is a marker that says nothing about requests without credentials.
	OnlyCredentialed
	// Oversized is a marker for a body that was too large.
	Oversized
	// Renewable is a page that a 304 may renew. Release 0.1.0 let a 304 widen a page's audience, so
	// its pages, which lack this flag, are loaded whole once they expire.
	Renewable
	// Tagged is a page with the tags that a purge by prefix finds it by. Those of release 0.1.0 have none.
	Tagged
	// ServesWaiters is a MustValidate page that also serves those who waited for its load.
	ServesWaiters
	// Directory is a marker that only leads to the URL's variants.
	Directory
	// Pending is a marker for a page whose body is still arriving. Its own body names the transfer.
	Pending
	// Sliced is a marker that has the head of a large page. Its own body has the sizes.
	Sliced
	// Scoped replaces Tagged on a page whose selector ends in a digest of the tier's settings. Earlier releases
	// then leave it alone, where they would store it again with the tags that they know.
	Scoped
	// Compressible is a page whose Head has gained Vary: Accept-Encoding, since the tier may compress it.
	Compressible
)

// Has reports whether a flag is set.
func (p *Page) Has(flag Flags) bool { return p.Flags&flag != 0 }

// Typed returns a value with a content type, which may be empty.
func Typed(body []byte, contentType string) Item {
	if contentType == "" {
		return Item{Body: body}
	}
	return Item{Body: body, Meta: &Meta{ContentType: contentType}}
}

// Paged returns a page with its body.
func Paged(page *Page, body []byte) Item { return Item{Body: body, Meta: &Meta{Page: page}} }

// Page returns nil for a key's value.
func (i Item) Page() *Page {
	if i.Meta == nil {
		return nil
	}
	return i.Meta.Page
}

// Size is the bytes that an item takes in memory.
func Size(i Item) int {
	const metaSize, pageSize, encodingSize = 32, 256, 64
	size := cap(i.Body)
	if i.Meta != nil && i.Meta != defaulted {
		size += metaSize + len(i.Meta.ContentType)
	}
	if page := i.Page(); page != nil {
		size += pageSize + cap(page.Head) + cap(page.Unsent)
		for _, e := range page.Encodings {
			size += encodingSize + cap(e.Head) + cap(e.Body)
		}
	}
	return size
}
