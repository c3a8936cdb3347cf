package page

import (
	"bytes"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// setHead divides the origin's header into what a page sends, and what it keeps only to be judged again.
func (r *Resource) setHead(page *item.Page, header *message.Header) {
	if r.Policy.scope == "" {
		page.Head = headOf(header)
		return
	}
	sent, unsent := header.Clone(), message.NewHeader(0)
	if r.Policy.Override.DropSetCookie {
		sent.Del("Set-Cookie")
	}
	for _, name := range r.Store.stripped {
		unsent.SetValues(name, header.Values(name))
		sent.Del(name)
	}
	if page.Has(item.Compressible) {
		unsent.SetValues("Vary", header.Values("Vary"))
		if !slices.Contains(page.Vary, "Accept-Encoding") {
			sent.Set("Vary", strings.Join(append(rfc9111.Split(header.Values("Vary")), "Accept-Encoding"), ", "))
		}
	}
	page.Head, page.Unsent = headOf(sent), headOf(unsent)
}

// StripTags applies origin.tags.strip to a response that is no page.
func (s *Store) StripTags(header *message.Header) {
	for _, name := range s.stripped {
		header.Del(name)
	}
}

// TagHeaders returns the names of all the response headers that carry tags.
func (s *Store) TagHeaders() []string { return s.tagHeaders }

// HeaderSize is about the bytes that a header takes, and inTags how many of them are in the named headers.
func HeaderSize(header *message.Header, tagHeaders []string) (size, inTags int) {
	for name, values := range header.All() {
		lines := len(values) * (len(name) + len(": \r\n"))
		for _, value := range values {
			lines += len(value)
		}
		size += lines
		if slices.Contains(tagHeaders, name) {
			inTags += lines
		}
	}
	return size, inTags
}

// headOf returns the lines that a stored page sends as they are.
func headOf(header *message.Header) []byte {
	var room [1024]byte
	if lines := header.AppendLines(room[:0], "Age", "Content-Length"); len(lines) > 0 {
		return bytes.Clone(lines)
	}
	return nil
}

// HeaderOf returns a page's header as the origin sent it.
func HeaderOf(page *item.Page) *message.Header {
	header := new(message.Header).AddLines(page.Head)
	if page.Has(item.Compressible) {
		header.Del("Vary")
	}
	return header.AddLines(page.Unsent)
}
