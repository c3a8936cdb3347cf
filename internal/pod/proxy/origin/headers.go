package origin

import (
	"bytes"
	"cmp"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// A proxy tells the origin in headers where a request came from, and where it was sent. The origin believes
// them of the tier, so the tier forwards only those of origin.trustedProxies. A load carries none of them,
// since they are in no key, but for the visitor's address, because origins refuse by it.

// Scrub removes from Header what no request may take to the origin. trusted says whether the peer is.
func (r *Request) Scrub(trusted bool) {
	store := r.Page.Store
	mayNameUser := len(store.Plan.Origin.TrustedProxies) == 0
	for name := range r.Header.All() {
		// A proxy writes hyphens. Underscores are its client's, and at the origin might replace what it wrote.
		believed := trusted && !strings.Contains(name, "_") || mayNameUser && rfc9111.DescribesUser(name)
		if !believed && rfc9111.Reroutes(name) {
			r.Header.Del(name)
		}
	}
	isToken := func(line string) bool { return store.Access(backend.Bearer(line)) != credentials.NoAccess }
	if !store.Open() && slices.ContainsFunc(r.Header.Values("Authorization"), isToken) {
		r.Header.Del("Authorization")
	}
	declineOptionalUpgrades(r.Header)
}

// Upgrades returns the protocols that a message offers, or switches to.
func Upgrades(header *message.Header) []string {
	if !httpguts.HeaderValuesContainsToken(header.Values("Connection"), "Upgrade") {
		return nil
	}
	return rfc9111.Split(header.Values("Upgrade"))
}

// declineOptionalUpgrades removes offers to go on in another version of HTTP, which Java's clients make by default.
func declineOptionalUpgrades(header *message.Header) {
	offers := header.Values("Upgrade")
	if len(offers) == 0 {
		return
	}
	others := slices.DeleteFunc(rfc9111.Split(offers), func(protocol string) bool {
		name, _, _ := strings.Cut(strings.ToLower(protocol), "/")
		return name == "h2c" || name == "h2" || name == "http" || name == "tls"
	})
	if len(others) > 0 {
		header.Set("Upgrade", strings.Join(others, ", "))
	} else {
		header.Del("Upgrade")
		header.Del("Http2-Settings")
	}
}

// describeVisit adds the site and the visitor's address to a header. It takes the site from the key alone,
// since an ingress may forward a client's own.
func (r *Request) describeVisit(header *message.Header) {
	if site := r.Page.Site; site.Scheme != "" {
		forwarded := "proto=" + site.Scheme
		header.Set("X-Forwarded-Proto", site.Scheme)
		if site.Host != "" {
			header.Set("X-Forwarded-Host", site.Host)
			forwarded = `host="` + site.Host + `";` + forwarded
		}
		header.Set("Forwarded", forwarded)
	}
	if hops := page.Hops(r.Peer, r.Header.Values("X-Forwarded-For")); len(hops) > 0 {
		header.Set("X-Forwarded-For", strings.Join(hops, ", "))
	}
	for _, name := range rfc9111.AddressHeaders {
		if values := r.Header.Values(name); len(values) > 0 && isAddress(values[0]) {
			header.SetValues(name, values[:1:1])
		}
	}
	if hops := forwardedNodes(r.Header.Values("Forwarded")); len(hops) > 0 {
		if site := header.Get("Forwarded"); site != "" {
			hops[0] += ";" + site
		}
		header.Set("Forwarded", strings.Join(hops, ", "))
	}
}

// isAddress allows a port, which some load balancers add.
func isAddress(text string) bool {
	_, bare := netip.ParseAddr(strings.Trim(text, "[]"))
	_, withPort := netip.ParseAddrPort(text)
	return (bare == nil || withPort == nil) && !strings.Contains(text, "%") // a zone could be any text
}

// forwardedNodes returns the for= of each element of Forwarded (RFC 7239) that has one.
func forwardedNodes(lines []string) (nodes []string) {
	for _, element := range rfc9111.Split(lines) {
		for pair := range strings.SplitSeq(element, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			if !strings.EqualFold(name, "for") {
				continue
			}
			if value = strings.Trim(value, `"`); !isAddress(value) {
				value = "unknown"
			} else if strings.Contains(value, ":") {
				value = `"` + value + `"`
			}
			nodes = append(nodes, "for="+value)
		}
	}
	return nodes
}

// describeRoute completes the header of a request that is not a load. What a trusted proxy said stays,
// but with origin.hosts the origin hears of no other host.
func (r *Request) describeRoute(header *message.Header) {
	forwarded, hosts := header.Values("Forwarded"), header.Values("X-Forwarded-Host")
	r.describeVisit(header)
	if r.Page.Site.Host == "" && forwarded != nil {
		header.SetValues("Forwarded", forwarded)
	}
	if len(hosts) == 1 {
		if _, err := r.Page.Store.Sites.Of(nil, hosts[0]); err == nil {
			header.SetValues("X-Forwarded-Host", hosts)
		}
	}
}

// An origin writes URLs as it is reached: with its own address, and below its base path. A client is given
// their path on the tier instead. That names no host, so it is right for every name by which the tier is reached.
// A page is stored as the origin sent it, and rewritten as it is served.

var locations = []string{"Location", "Content-Location"}

// refresh splits a Refresh header before its URL, as in 5; url='/next'.
var refresh = regexp.MustCompile(`(?i)^([\d.]+[\s;,]+(?:url\s*=\s*)?['"]?)(.*?)(['"]?)$`)

// HasReference reports whether a stored head may have a header that RewriteReferences changes.
func HasReference(head []byte) bool {
	return bytes.Contains(head, []byte("Location: ")) || bytes.Contains(head, []byte("Refresh: "))
}

// RewriteReferences changes the URLs in a response's header for the client.
func (r *Request) RewriteReferences(header *message.Header) {
	for _, name := range locations {
		for i, reference := range header.Values(name) {
			header.Values(name)[i] = r.onTier(reference)
		}
	}
	for i, line := range header.Values("Refresh") {
		if parts := refresh.FindStringSubmatch(line); parts != nil {
			header.Values("Refresh")[i] = parts[1] + r.onTier(parts[2]) + parts[3]
		}
	}
}

// onTier returns a reference as the client needs it. One that the tier does not lead to stays as it is.
func (r *Request) onTier(reference string) string {
	end := strings.IndexAny(reference+"?", "?#")
	location, rest := reference[:end], reference[end:]
	root, path := splitRoot(location)
	base := r.Origin.basePath
	named, _ := url.Parse(root) // nil if it is not valid
	switch {
	case root != "" && r.isOrigin(named):
		root = ""
	case base == "" || root != "" && !r.isSite(named):
		return reference
	case root == "" && !strings.HasPrefix(path, "/"):
		if !strings.HasPrefix(path, "../") { // it leads to the same page on both sides
			return reference
		}
		resolved, err := r.url().Parse(path)
		if err != nil {
			return reference
		}
		path = resolved.EscapedPath()
	}
	path, below := strings.CutPrefix(path, base)
	if !below || path != "" && path[0] != '/' {
		return reference
	}
	// Browsers would read what follows a second slash as a host. They skip tabs, and take a backslash for a slash.
	if root == "" && len(path) > 1 && strings.IndexByte("/\\\t", path[1]) >= 0 {
		path = "/." + path
	}
	return root + cmp.Or(path, "/") + rest
}

// splitRoot splits a URL behind its host. The root is empty for a reference that has none.
func splitRoot(location string) (root, path string) {
	scheme, rest, hasHost := strings.Cut(location, "//")
	if !hasHost || strings.Contains(scheme, "/") || scheme != "" && !strings.HasSuffix(scheme, ":") {
		return "", location
	}
	host, _, _ := strings.Cut(rest, "/")
	return location[:len(scheme)+2+len(host)], rest[len(host):]
}

// isOrigin reports whether a scheme and host are the origin's. It may write the scheme that the tier has told it of.
// A redirect to any other scheme is meant to change that, and as a path would lead to itself.
func (r *Request) isOrigin(u *url.URL) bool {
	base := r.Origin.base
	if u == nil || u.User != nil || !strings.EqualFold(u.Hostname(), base.Hostname()) || r.isSite(u) {
		return false
	}
	scheme := cmp.Or(u.Scheme, base.Scheme)
	port := func(u *url.URL) string { return cmp.Or(u.Port(), page.DefaultPorts[scheme]) }
	return (scheme == base.Scheme || scheme == r.Page.Site.Scheme) && port(u) == port(base)
}

// isSite reports whether a URL has the host that the client asked for, and that the origin was sent.
func (r *Request) isSite(u *url.URL) bool {
	return u != nil && r.Page.Site.Host != "" && strings.EqualFold(u.Hostname(), r.Page.Site.HostName())
}

// ChangedKeys are those that a successful unsafe request to this host invalidates (RFC 9111, section 4.4).
func (r *Request) ChangedKeys(host string, response *message.Header) []string {
	keys := r.Page.KeysUnderEachScheme()
	for _, name := range locations {
		location, err := r.url().Parse(response.Get(name))
		if err != nil || response.Get(name) == "" {
			continue
		}
		ours := location.Host == r.Origin.base.Host || strings.EqualFold(location.Host, host) || r.isSite(location)
		full, err := page.Target(location)
		target, below := strings.CutPrefix(full, r.Origin.basePath)
		if ours && err == nil && below && strings.HasPrefix(target, "/") {
			other := r.Page.Store.Resource(r.Page.Site, target)
			keys = append(keys, other.KeysUnderEachScheme()...)
		}
	}
	return keys
}
