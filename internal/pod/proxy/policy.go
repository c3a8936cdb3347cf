package proxy

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
)

const (
	heuristicShare = 10
	maxHeuristic   = 24 * time.Hour
	maxTags        = 128
	maxTagSize     = 256
)

// heuristicallyCacheable is the list in RFC 9110, section 15.1, without 206.
var heuristicallyCacheable = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}

// verdict is what RFC 9111 and the tier allow for one response.
type verdict struct {
	// private is a response that is for its own request only, whoever else asks.
	private bool
	// storable is set if it is not private, and has a lifetime or can be validated.
	storable bool
	// stated is set if the lifetime is the origin's own.
	stated        bool
	lifetime, age time.Duration
	// whileRevalidate and ifError are the stale windows.
	whileRevalidate, ifError time.Duration
	flags                    item.Flags
	vary, tags               []string
}

// judge looks at the response only. sent and received are when the request left and the headers came.
func (p *Proxy) judge(status int, header http.Header, sent, received time.Time) verdict {
	ordinary := cacheControl(header)
	control, expires := ordinary, header["Expires"]
	if targeted := targetedControl(header); targeted != nil {
		control, expires = targeted, nil
	}
	v := verdict{vary: varyNames(header), tags: tagsOf(header), age: ageOf(header, sent, received)}
	understood := http.StatusText(status) != ""
	noStore := control.has("no-store") && (!control.has("must-understand") || !understood)
	// RFC 9213 would let CDN-Cache-Control overrule private. A promise to the user weighs more.
	v.private = noStore || control.has("private") || ordinary.has("private") || len(header["Set-Cookie"]) > 0 || slices.Contains(v.vary, "*")

	v.lifetime, v.stated = statedLifetime(control, expires, header, received)
	allowed := v.stated || control.has("public") || slices.Contains(heuristicallyCacheable, status)
	if !v.stated {
		v.lifetime = p.assumedLifetime(status, header, received)
	}
	if control.has("no-cache") {
		v.lifetime = 0
	}
	v.whileRevalidate, v.ifError = p.staleWindows(control)
	if v.lifetime == 0 && v.whileRevalidate == 0 {
		v.flags |= item.MustValidate
	}
	if control.has("public") || control.has("s-maxage") {
		v.flags |= item.ServesAuthorization | item.ServesCookie
	}
	if control.has("must-revalidate") {
		v.flags |= item.ServesAuthorization
	}
	if slices.Contains(v.vary, "Cookie") {
		v.flags |= item.ServesCookie
	}

	whole := status >= 200 && status != http.StatusPartialContent && status != http.StatusNotModified
	useful := v.lifetime > 0 || hasValidator(header) || v.stated && max(v.whileRevalidate, v.ifError) > 0
	// A page with a tag that cannot be kept could not be invalidated by it.
	taggable := len(v.tags) <= maxTags && !slices.ContainsFunc(v.tags, func(tag string) bool { return len(tag) > maxTagSize })
	v.storable = !v.private && allowed && whole && useful && taggable && (understood || !control.has("must-understand"))
	return v
}

// statedLifetime follows RFC 9111, section 4.2.1. What is invalid has expired.
func statedLifetime(control directives, expires []string, header http.Header, received time.Time) (time.Duration, bool) {
	for _, name := range []string{"s-maxage", "max-age"} {
		if lifetime, present := control.seconds(name); present {
			return lifetime, true
		}
	}
	if len(expires) == 0 {
		return 0, false
	}
	end, valid := httpDate(expires[0])
	if !valid || len(expires) > 1 {
		return 0, true
	}
	return min(max(end.Sub(dateOf(header, received)), 0), maxDelta*time.Second), true
}

func (p *Proxy) assumedLifetime(status int, header http.Header, received time.Time) time.Duration {
	configured := p.Plan.TTL
	if status == http.StatusNotFound || status == http.StatusGone {
		configured = p.Plan.Herd.NegativeTTL
	} else if status >= http.StatusBadRequest {
		configured = 0
	}
	if modified, valid := httpDate(header.Get("Last-Modified")); valid && configured == 0 {
		return min(max(dateOf(header, received).Sub(modified)/heuristicShare, 0), maxHeuristic)
	}
	return configured
}

// staleWindows follows RFC 9111, section 4.2.4, and RFC 5861. s-maxage forbids stale answers only
// where the origin has not asked for them in the same breath.
func (p *Proxy) staleWindows(control directives) (whileRevalidate, ifError time.Duration) {
	if control.has("no-cache") || control.has("must-revalidate") || control.has("proxy-revalidate") {
		return 0, 0
	}
	window := func(name string, configured time.Duration) time.Duration {
		if stated, present := control.seconds(name); present || control.has("s-maxage") {
			return stated
		}
		return configured
	}
	return window("stale-while-revalidate", p.Plan.Herd.StaleWhileRevalidate), window("stale-if-error", p.Plan.Herd.StaleIfError)
}

func dateOf(header http.Header, received time.Time) time.Time {
	if date, valid := httpDate(header.Get("Date")); valid {
		return date
	}
	return received
}

// ageOf is the corrected initial age of RFC 9111, section 4.2.3. Of several values the first
// counts, and an invalid one is ignored (section 5.1).
func ageOf(header http.Header, sent, received time.Time) time.Duration {
	var stated time.Duration
	if values := members(header["Age"]); len(values) > 0 {
		stated, _ = deltaSeconds(values[0])
	}
	// Date is rounded down to a second, which is no reason to cut a short lifetime.
	apparent := received.Truncate(time.Second).Sub(dateOf(header, received))
	return min(max(apparent, stated+received.Sub(sent)), maxDelta*time.Second)
}

func hasValidator(header http.Header) bool {
	return header.Get("Etag") != "" || header.Get("Last-Modified") != ""
}

func tagsOf(header http.Header) []string {
	tags := strings.Fields(strings.Join(header["Surrogate-Key"], " "))
	tags = append(tags, members(header["Cache-Tag"])...)
	slices.Sort(tags)
	return slices.Compact(tags)
}
