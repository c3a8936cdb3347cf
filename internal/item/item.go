// Package item is what a cache pod stores: the values of keys and the pages of its origin, in one
// engine and so under one memory bound. docs/stored-format.md describes the encoding.
package item

import (
	"bytes"
	"fmt"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/wire"
)

// Item is a key's value or a page's body.
type Item struct {
	Body []byte
	// Meta is nil for a value with no content type.
	Meta *Meta
}

// Meta has a ContentType for a key, or a Page.
type Meta struct {
	ContentType string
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
	const metaSize, pageSize = 32, 256
	size := cap(i.Body)
	if i.Meta != nil {
		size += metaSize + len(i.Meta.ContentType)
	}
	if page := i.Page(); page != nil {
		size += pageSize + cap(page.Head)
	}
	return size
}

// Codec leaves a value with no content type as it is, so that one which another program wrote to
// Redis reads the same. Anything else gets a header.
type Codec struct{}

const (
	magic       = "\xffCI"
	valueHeader = magic + "\x01v"
	pageHeader  = magic + "\x01p"
)

// Encode implements cachecore.Codec.
func (Codec) Encode(i Item) ([]byte, error) {
	var b []byte
	switch page := i.Page(); {
	case page != nil:
		b = wire.AppendUint(wire.AppendUint([]byte(pageHeader), uint64(page.Status)), uint64(page.Flags))
		b = wire.AppendStrings(wire.AppendDuration(b, page.Age), page.Vary)
		b = wire.AppendString(wire.AppendString(wire.AppendString(b, page.Selector), page.Generation), string(page.Head))
	case i.Meta != nil:
		b = wire.AppendString([]byte(valueHeader), i.Meta.ContentType)
	case bytes.HasPrefix(i.Body, []byte(magic)):
		b = wire.AppendString([]byte(valueHeader), "")
	default:
		return i.Body, nil
	}
	return append(b, i.Body...), nil
}

// Decode implements cachecore.Codec. It copies the body, so that an item keeps no larger buffer alive.
func (Codec) Decode(data []byte) (Item, error) {
	if !bytes.HasPrefix(data, []byte(magic)) {
		return Item{Body: bytes.Clone(data)}, nil
	}
	header := data[:min(len(data), len(pageHeader))]
	in := wire.Reader{Rest: data[len(header):]}
	switch string(header) {
	case valueHeader:
		contentType := in.Text()
		return Typed(bytes.Clone(in.Rest), contentType), in.Err
	case pageHeader:
		page := &Page{
			Status: int(min(in.Uint(), 999)), Flags: Flags(in.Uint()), Age: in.Duration(), Vary: in.Texts(),
			Selector: in.Text(), Generation: in.Text(), Head: []byte(in.Text()),
		}
		return Paged(page, bytes.Clone(in.Rest)), in.Err
	default:
		return Item{}, fmt.Errorf("item format %q is not known to this release", header[len(magic):])
	}
}

// Engine keys that start with a byte which no text has are ours: pages, and escaped users' keys.
const (
	reserved   = "\xff"
	escapedKey = reserved + "k"
	// PagePrefix starts the key of every page.
	PagePrefix = reserved + "p"
)

// MaxKeySize bounds a user's key.
const MaxKeySize = 4096

// Key returns the engine's key for a user's, which is the same unless it is empty or starts with 0xFF.
func Key(user string) string {
	if user == "" || user[0] == reserved[0] {
		return escapedKey + user
	}
	return user
}

// UserKey reverses Key. It reports false for a page.
func UserKey(key string) (string, bool) {
	if user, escaped := strings.CutPrefix(key, escapedKey); escaped {
		return user, true
	}
	return key, !strings.HasPrefix(key, reserved)
}
