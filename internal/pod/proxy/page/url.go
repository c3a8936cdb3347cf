package page

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// MaxTargetSize bounds a path with its query.
const MaxTargetSize = 8192

// Target returns the path and query that a URL stands for at the origin, below its base path.
// The URL's own scheme and host count for nothing.
func Target(u *url.URL) (string, error) {
	path := EscapedPath(u)
	if path == "" && u.Host != "" {
		path = "/"
	}
	if !strings.HasPrefix(path, "/") {
		return "", problem.New(http.StatusBadRequest, "the path must start with /")
	}
	if len(path)+len(u.RawQuery) >= MaxTargetSize {
		const detail = "the path and query must be under %d bytes"
		return "", problem.New(http.StatusRequestURITooLong, detail, MaxTargetSize)
	}
	path, err := withoutDotSegments(path)
	if u.RawQuery != "" || u.ForceQuery {
		path += "?" + strings.ReplaceAll(u.RawQuery, " ", "%20")
	}
	return path, err
}

// IsPlainTarget reports whether Target would return a target as it is. It allocates nothing.
func IsPlainTarget(target string) bool {
	path, query, _ := strings.Cut(target, "?")
	for _, c := range []byte(path) {
		if !isAlphanumeric(c) && strings.IndexByte("/.-_~!$&'()*+,=:@", c) < 0 {
			return false
		}
	}
	for _, c := range []byte(query) {
		if c <= ' ' || c > '~' || c == '#' {
			return false
		}
	}
	return len(path) > 0 && path[0] == '/' && !strings.Contains(path, "/.")
}

// EscapedPath keeps the escapes that the client wrote. At a byte that needs one, such as |,
// URL.EscapedPath would start again from the decoded path, and so turn %2F into a slash.
func EscapedPath(u *url.URL) string {
	if !strings.Contains(u.RawPath, "%") {
		return u.EscapedPath()
	}
	var path []byte
	for _, c := range []byte(u.RawPath) {
		if isAlphanumeric(c) || strings.IndexByte("%/-._~!$&'()*+,;=:@[]", c) >= 0 {
			path = append(path, c)
		} else {
			path = fmt.Appendf(path, "%%%02X", c)
		}
	}
	return string(path)
}

func isAlphanumeric(c byte) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' || c >= '0' && c <= '9' }

// cleanPath is the path of a Target as most origins read it: decoded, and with no doubled slash.
func cleanPath(target string) string {
	escaped, _, _ := strings.Cut(target, "?")
	if !strings.Contains(escaped, "%") && !strings.Contains(escaped, "//") && !strings.Contains(escaped, "/.") {
		return escaped
	}
	decoded, _ := url.PathUnescape(escaped) // it came from a parsed URL
	cleaned := path.Clean(decoded)
	if strings.HasSuffix(decoded, "/") && cleaned != "/" {
		return cleaned + "/"
	}
	return cleaned
}

// withoutDotSegments follows RFC 3986, section 5.2.4. It refuses a segment that only some origins
// would take for a step up: one that hides ".." behind an encoded slash, a backslash or a parameter.
func withoutDotSegments(path string) (string, error) {
	var kept []string
	segments := strings.Split(path[1:], "/")
	for i, segment := range segments {
		switch decoded, _ := url.PathUnescape(segment); {
		case decoded == "." || decoded == "..":
			kept = kept[:max(len(kept)-len(decoded)+1, 0)]
			if i == len(segments)-1 {
				kept = append(kept, "")
			}
		case slices.Contains(strings.FieldsFunc(decoded, mayEndSegment), ".."):
			return "", problem.New(http.StatusBadRequest, "the path hides a .. segment")
		default:
			kept = append(kept, segment)
		}
	}
	return "/" + strings.Join(kept, "/"), nil
}

func mayEndSegment(r rune) bool { return strings.ContainsRune("/\\;\x00", r) }

// Site is the scheme and host that a client asked for. Each is empty if the tier does not tell them apart.
type Site struct {
	Scheme, Host string
	// Asked is the host's name, which chooses a rule even where it is not in the key.
	Asked string
}

// HostName is the host without its port.
func (s Site) HostName() string {
	name, _, _ := strings.Cut(s.Host, ":")
	return name
}

// DefaultPorts are the ports that a URL leaves out, by scheme.
var DefaultPorts = map[string]string{"http": "80", "https": "443"}

var errMisdirected = problem.New(http.StatusMisdirectedRequest, "this host is not among the tier's origin.hosts")

// Sites applies origin.hosts and origin.trustedProxies.
type Sites struct{ plan *plan.Plan }

// InKey reports whether the scheme, and perhaps the host, are part of a page's key.
func (s Sites) InKey() bool { return len(s.plan.Origin.Hosts)+len(s.plan.Origin.TrustedProxies) > 0 }

// Trusts reports whether a peer is one of origin.trustedProxies.
func (s Sites) Trusts(remoteAddr string) bool {
	if len(s.plan.Origin.TrustedProxies) == 0 {
		return false
	}
	peer, err := netip.ParseAddrPort(remoteAddr)
	return err == nil && slices.ContainsFunc(s.plan.Origin.TrustedProxies, func(network netip.Prefix) bool {
		return network.Contains(peer.Addr().Unmap().WithZone(""))
	})
}

// Of takes the lines of a trusted peer's X-Forwarded-Proto, if any. It spells the host in one way, which is then
// both in the key and what the origin is sent.
func (s Sites) Of(forwardedProto []string, host string) (Site, error) {
	name, port, _ := strings.Cut(strings.ToLower(host), ":")
	name = strings.TrimSuffix(name, ".")
	if !s.InKey() {
		return Site{Asked: name}, nil
	}
	scheme := s.scheme(forwardedProto)
	if len(s.plan.Origin.Hosts) == 0 {
		return Site{Scheme: scheme, Asked: name}, nil
	}
	if !s.serves(name) {
		return Site{}, errMisdirected
	}
	site := Site{Scheme: scheme, Host: name, Asked: name}
	if port != "" {
		number, err := strconv.ParseUint(port, 10, 16)
		if err != nil {
			return Site{}, errMisdirected
		}
		if port = strconv.FormatUint(number, 10); port != DefaultPorts[scheme] {
			site.Host += ":" + port
		}
	}
	return site, nil
}

// scheme goes by the last value, which is the peer's own.
func (s Sites) scheme(forwardedProto []string) string {
	if values := rfc9111.Split(forwardedProto); len(values) > 0 {
		switch strings.ToLower(values[len(values)-1]) {
		case "https", "wss":
			return "https"
		case "http", "ws":
			return "http"
		}
	}
	if s.plan.TLS {
		return "https"
	}
	return "http"
}

func (s Sites) serves(name string) bool {
	return slices.ContainsFunc(s.plan.Origin.Hosts, func(pattern string) bool { return isNamedBy(pattern, name) })
}

func isNamedBy(pattern, name string) bool {
	suffix, wild := strings.CutPrefix(pattern, "*")
	if !wild {
		return name == pattern
	}
	labels, below := strings.CutSuffix(name, suffix)
	return below && isHostName(labels)
}

func isHostName(name string) bool {
	const longest = 253
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return len(name) <= longest
}

// ErrNoURLs is for a user who names a URL to a tier that has no origin.
var ErrNoURLs = problem.New(http.StatusBadRequest, "this tier has no spec.origin, and so no URLs")

// ParseURL reads a URL that a user names. The site is zero for a bare path.
func (s Sites) ParseURL(text string) (site Site, target string, err error) {
	u, err := url.ParseRequestURI(text)
	if err == nil {
		target, err = Target(u)
	}
	if err == nil && u.Host != "" {
		site, err = s.Of([]string{u.Scheme}, u.Host)
	}
	if err != nil {
		const detail = "the URL %q must be as a client asks the tier for it, such as /products/7?lang=en: %v"
		return Site{}, "", problem.New(http.StatusBadRequest, detail, text, err)
	}
	return site, target, nil
}
