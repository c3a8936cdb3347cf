package proxy

import (
	"fmt"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/problem"
)

// MaxTargetSize bounds a path with its query.
const MaxTargetSize = 8192

// Target returns the path and query that a URL stands for at the origin, below its base path.
// The URL's own scheme and host count for nothing.
func Target(u *url.URL) (string, error) {
	path := escapedPath(u)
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

// escapedPath keeps the escapes that the client wrote. At a byte that needs one, such as |,
// URL.EscapedPath would start again from the decoded path, and so turn %2F into a slash.
func escapedPath(u *url.URL) string {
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
