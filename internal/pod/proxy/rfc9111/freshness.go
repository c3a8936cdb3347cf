package rfc9111

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

const heuristicShare, maxHeuristic = 10, 24 * time.Hour

// controls are the directives that count for this cache, and the header that decides the lifetime.
type controls struct {
	Directives
	field string
}

func controlsOf(header *message.Header) controls {
	ordinary, surrogate := CacheControl(header), surrogateControl(header)
	if ordinary == nil && header.Get("Pragma") == "no-cache" {
		ordinary = Directives{{"no-cache", ""}}
	}
	c := controls{ordinary, "Cache-Control"}
	switch targeted := targetedControl(header); {
	case surrogate.Has("no-store"):
		c = controls{Directives{{"no-store", ""}}, "Surrogate-Control"}
	case targeted != nil:
		c = controls{targeted, "CDN-Cache-Control"}
	case surrogate.Has("max-age"):
		// It says how long, and Cache-Control still says for whom.
		c = controls{surrogate, "Surrogate-Control"}
		if ordinary.Has("public") || ordinary.Has("s-maxage") {
			c.Directives = c.with("public", "")
		}
	}
	// RFC 9213 would let CDN-Cache-Control overrule private. A promise to the user weighs more.
	if ordinary.Has("private") && c.field != "Cache-Control" {
		c = controls{c.with("private", ""), "Cache-Control"}
	}
	return c
}

// staleWindow follows RFC 9111, section 4.2.4, and RFC 5861. s-maxage forbids stale answers only
// where the origin has not asked for them in the same header.
func (c controls) staleWindow(name string, configured time.Duration) time.Duration {
	switch {
	case c.Has("no-cache") || c.Has("must-revalidate") || c.Has("proxy-revalidate"):
		return 0
	case c.Has(name) || c.Has("s-maxage"):
		return seconds(c.value(name))
	default:
		return configured
	}
}

// statedLifetime follows RFC 9111, section 4.2.1, and names its source, if any. What is invalid has expired.
func (r Response) statedLifetime(control controls) (time.Duration, string) {
	for _, name := range []string{"s-maxage", "max-age"} {
		if control.Has(name) {
			return seconds(control.value(name)), control.field + ": " + name
		}
	}
	expires := r.Header.Values("Expires")
	if len(expires) == 0 || control.field != "Cache-Control" {
		return 0, ""
	}
	end, valid := Date(expires[0], r.Received)
	if !valid || len(expires) > 1 {
		return 0, "Expires"
	}
	return min(max(end.Sub(r.date()), 0), maxDelta*time.Second), "Expires"
}

func (r Response) assumedLifetime(defaults Defaults) (time.Duration, string) {
	if modified, valid := Date(r.Header.Get("Last-Modified"), r.Received); valid && !defaults.Given {
		estimate := r.date().Sub(modified) / heuristicShare
		return min(max(estimate, 0), maxHeuristic), "a tenth of the time since Last-Modified"
	}
	return defaults.Lifetime, defaults.Source
}

func (r Response) date() time.Time {
	if date, valid := Date(r.Header.Get("Date"), r.Received); valid {
		return date
	}
	return r.Received
}

// age is the corrected initial age of RFC 9111, section 4.2.3. Of several values the first
// counts, and an invalid one is ignored (section 5.1).
func (r Response) age() time.Duration {
	var stated time.Duration
	if values := Split(r.Header.Values("Age")); len(values) > 0 {
		stated = seconds(values[0])
	}
	// Date is rounded down to a second, which is no reason to cut a short lifetime.
	apparent := r.Received.Truncate(time.Second).Sub(r.date())
	return min(max(apparent, stated+r.Received.Sub(r.Sent)), maxDelta*time.Second)
}

// HasValidator reports whether the origin can be asked if a response still holds.
func HasValidator(header *message.Header) bool {
	return header.Get("Etag") != "" || header.Get("Last-Modified") != ""
}

// Conditions are the headers that ask the origin whether a stored response still holds, or nil.
func Conditions(stored *message.Header) *message.Header {
	if !HasValidator(stored) {
		return nil
	}
	conditions := message.NewHeader(2)
	if tag := stored.Get("Etag"); tag != "" {
		conditions.Set("If-None-Match", tag)
	}
	if modified := stored.Get("Last-Modified"); modified != "" {
		conditions.Set("If-Modified-Since", modified)
	}
	return conditions
}

// HasStrongValidator reports whether a response has one that changes with any byte (RFC 9110, section 8.8).
func HasStrongValidator(header *message.Header, now time.Time) bool {
	if tag := header.Get("Etag"); tag != "" {
		return !strings.HasPrefix(tag, "W/")
	}
	modified, valid := Date(header.Get("Last-Modified"), now)
	date, dated := Date(header.Get("Date"), now)
	return valid && dated && date.After(modified)
}

// sameEntity is the weak comparison of RFC 9110, section 8.8.3.2.
func sameEntity(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }

// NotModified evaluates a client's conditions against a stored page (RFC 9111, section 4.3.2).
func NotModified(request, stored *message.Header, now time.Time) bool {
	if tags := Split(request.Values("If-None-Match")); len(tags) > 0 {
		matches := func(tag string) bool { return tag == "*" || sameEntity(tag, stored.Get("Etag")) }
		return slices.ContainsFunc(tags, matches)
	}
	since, asked := Date(request.Get("If-Modified-Since"), now)
	modified, known := Date(stored.Get("Last-Modified"), now)
	if !known {
		modified, known = Date(stored.Get("Date"), now)
	}
	return asked && known && !modified.After(since)
}

// describesBody are the fields that belong to the stored bytes, which a 304 does not bring.
var describesBody = []string{
	"Content-Digest", "Content-Encoding", "Content-Length", "Content-Md5", "Content-Range", "Digest", "Etag",
	"Repr-Digest",
}

// Freshen updates a stored header from a 304 (RFC 9111, section 3.2), unless that confirms some other page
// (section 4.3.4). Vary can only grow: the body was made for a request with the values of all that it named.
func Freshen(stored *message.Header, vary []string, update *message.Header) (confirmed bool) {
	if ours, theirs := stored.Get("Etag"), update.Get("Etag"); ours != "" && theirs != "" && !sameEntity(ours, theirs) {
		return false
	}
	for name, values := range update.All() {
		if name != "Vary" && !slices.Contains(describesBody, name) {
			stored.SetValues(name, values)
		}
	}
	for _, name := range Split(update.Values("Vary")) {
		if !slices.Contains(vary, http.CanonicalHeaderKey(name)) {
			stored.Add("Vary", name)
		}
	}
	return true
}
