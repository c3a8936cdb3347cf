package proxy

import (
	"bytes"
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
)

var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// rerouting are headers that frameworks trust to come from a proxy. From a client, they could
// change the page that everybody else is then served.
var rerouting = []string{
	"Forwarded", "Front-End-Https", "True-Client-Ip", "X-Client-Ip", "X-Host", "X-Http-Method", "X-Http-Method-Override",
	"X-Method-Override", "X-Real-Ip", "X-Rewrite-Url", "X-Scheme", "X-Url-Scheme",
}

// narrowing are request headers that ask for less than the whole response.
var narrowing = []string{"If-Modified-Since", "If-None-Match", "If-Range", "Range"}

func reroutes(name string) bool {
	if strings.Contains(name, "_") { // CGI-style servers read it as a hyphen
		name = http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
	}
	return strings.HasPrefix(name, "X-Forwarded") || strings.HasPrefix(name, "X-Original-") || slices.Contains(rerouting, name)
}

// withheld reports whether a load leaves out a request header, or sends the same for every client.
func withheld(name string) bool {
	return name == "Host" || name == "Via" || slices.Contains(hopByHop, name) || slices.Contains(narrowing, name) || reroutes(name)
}

func removeHopByHop(header http.Header) {
	for _, name := range append(members(header["Connection"]), hopByHop...) {
		header.Del(name)
	}
}

// scrub removes what no request may take to the origin.
func (p *Proxy) scrub(header http.Header) {
	for name := range header {
		if reroutes(name) {
			delete(header, name)
		}
	}
	if !p.Open() && slices.ContainsFunc(header["Authorization"], func(line string) bool { return p.Accepts(backend.Bearer(line)) }) {
		delete(header, "Authorization")
	}
}

// headOf returns the lines that a stored page sends as they are.
func headOf(header http.Header) []byte {
	var head bytes.Buffer
	_ = header.WriteSubset(&head, map[string]bool{"Age": true, "Content-Length": true}) // a buffer does not fail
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
	for _, name := range varyNames(update) {
		if !slices.Contains(page.Vary, name) {
			header.Add("Vary", name)
		}
	}
	return header
}

// sameEntity is the weak comparison of RFC 9110, section 8.8.3.2.
func sameEntity(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }
