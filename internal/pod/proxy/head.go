package proxy

import (
	"bytes"
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
)

// headOf returns the lines that a stored page sends as they are.
func headOf(header http.Header) []byte {
	var head bytes.Buffer
	_ = header.WriteSubset(&head, map[string]bool{"Age": true, "Content-Length": true}) // a buffer takes all
	return bytes.Clone(head.Bytes())
}

// addHead adds a page's lines to a header.
func addHead(header http.Header, page *item.Page) http.Header {
	for line := range strings.SplitSeq(string(page.Head), "\r\n") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			header[name] = append(header[name], value)
		}
	}
	return header
}

// describesBody are the fields that belong to the stored bytes, which a 304 does not bring.
var describesBody = []string{
	"Content-Digest", "Content-Encoding", "Content-Length", "Content-Md5", "Content-Range", "Digest", "Etag",
	"Repr-Digest",
}

// freshened returns a page's header as a 304 updates it (RFC 9111, section 3.2). Vary can only
// grow: the body was made for a request with the values of all the headers that it named.
func freshened(page *item.Page, update http.Header) http.Header {
	header := addHead(http.Header{}, page)
	for name, values := range update {
		if name != "Vary" && !slices.Contains(describesBody, name) {
			header[name] = values
		}
	}
	for _, name := range members(update["Vary"]) {
		if !slices.Contains(page.Vary, http.CanonicalHeaderKey(name)) {
			header.Add("Vary", name)
		}
	}
	return header
}

// sameEntity is the weak comparison of RFC 9110, section 8.8.3.2.
func sameEntity(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }
