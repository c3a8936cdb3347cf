package proxy

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/problem"
)

// MaxTargetSize bounds a path with its query.
const MaxTargetSize = 8192

// Target returns the path and query that a URL stands for at the origin, below its base path.
// The URL's own scheme and host count for nothing.
func Target(u *url.URL) (string, error) {
	path := u.EscapedPath()
	if path == "" && u.Host != "" {
		path = "/"
	}
	if !strings.HasPrefix(path, "/") {
		return "", problem.New(http.StatusBadRequest, "the path must start with /")
	}
	if len(path)+len(u.RawQuery) >= MaxTargetSize {
		return "", problem.New(http.StatusRequestURITooLong, "the path and query must be under %d bytes", MaxTargetSize)
	}
	path, err := withoutDotSegments(path)
	if u.RawQuery != "" || u.ForceQuery {
		path += "?" + strings.ReplaceAll(u.RawQuery, " ", "%20")
	}
	return path, err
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
		case slices.Contains(strings.FieldsFunc(decoded, func(r rune) bool { return strings.ContainsRune("/\\;\x00", r) }), ".."):
			return "", problem.New(http.StatusBadRequest, "the path hides a .. segment")
		default:
			kept = append(kept, segment)
		}
	}
	return "/" + strings.Join(kept, "/"), nil
}
