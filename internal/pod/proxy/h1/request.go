package h1

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/reply"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// request is a simple request: an HTTP/1.1 GET in printable ASCII, with no body, that keeps its
// connection. Its strings point into the connection's buffer, and last only until that is read again.
//
// net/http cannot do this part: to parse a browser's request it runs four times the instructions of a whole hit, and
// allocates. BenchmarkABrowsersHit has both. FuzzTheLaneAgreesWithNetHTTP holds the two to one reading.
type request struct {
	head, target string
	fields       []field
	// found is the room for what values returns.
	found, keptCookies []string
	// hasUnderscore is set if the name of a header has one.
	hasCookie, hasUnderscore bool
	// plain is set if its target needs no cleaning, and no header changes how a hit is answered.
	plain bool
	// trusted is set if the connection comes from one of origin.trustedProxies.
	trusted bool
}

type field struct{ name, value string }

// scan returns the size of the simple request that input starts with, or 0 for anything else.
func (r *request) scan(input []byte) int {
	data := intake.InPlace(input)
	line, rest, _ := cutLine(data)
	line, isGet := strings.CutPrefix(line, "GET ")
	target, isHTTP11 := strings.CutSuffix(line, " HTTP/1.1")
	if !isGet || !isHTTP11 || len(target) == 0 {
		return 0
	}
	r.target, r.fields, r.found, r.hasCookie, r.hasUnderscore = target, r.fields[:0], r.found[:0], false, false
	if r.plain = page.IsPlainTarget(target); !r.plain && !simpleTarget(target) {
		return 0
	}
	hosts := 0
	for {
		var whole bool
		if line, rest, whole = cutLine(rest); !whole {
			return 0
		}
		if len(line) == 0 {
			break
		}
		colon := tokenLength(line)
		if colon == 0 || colon == len(line) || line[colon] != ':' {
			return 0
		}
		name, value := line[:colon], message.TrimBlanks(line[colon+1:])
		if !message.IsPrintable(value) {
			return 0
		}
		if strings.IndexByte(name, '_') >= 0 {
			r.plain, r.hasUnderscore = r.plain && !rfc9111.OverridesMethod(name), true
		}
		if mayMatter(name) {
			if !usualField(name, value) {
				return 0
			}
			r.plain, r.hasCookie = r.plain && plainField(name, value), r.hasCookie || named(name, "Cookie")
			if named(name, "Host") {
				hosts++
			}
		}
		r.fields = append(r.fields, field{name, value})
	}
	if hosts != 1 {
		return 0
	}
	r.head = data[:len(data)-len(rest)]
	return len(r.head)
}

func cutLine(data string) (line, rest string, whole bool) {
	end := strings.IndexByte(data, '\n')
	if end < 1 || data[end-1] != '\r' {
		return "", "", false
	}
	return data[:end-1], data[end+1:], true
}

func named(name, want string) bool {
	return len(name) == len(want) && strings.EqualFold(name, want)
}

// values are good until the next request is read.
func (r *request) values(name string) []string {
	start := len(r.found)
	for _, f := range r.fields {
		if named(f.name, name) {
			r.found = append(r.found, f.value)
		}
	}
	return slices.Clip(r.found[start:])
}

// keptValues is values without the cookies that the tier ignores.
func (r *request) keptValues(name string) []string {
	if name == "Cookie" {
		return r.keptCookies
	}
	return r.values(name)
}

// resource reports false for a host that the tier does not serve, and for a URL that bypasses the cache.
func (r *request) resource(store *page.Store) (page.Resource, bool) {
	var forwardedProto []string
	if r.trusted {
		forwardedProto = r.values("X-Forwarded-Proto")
	}
	site, err := store.Sites.Of(forwardedProto, r.values("Host")[0])
	resource := store.Resource(site, r.target)
	return resource, err == nil && !resource.Policy.Bypass && !rfc9111.LosesSignedParameter(r.target, resource.Target)
}

// hasPlainKey is false if the handler would remove one of the key's headers, or take another header for one.
func (r *request) hasPlainKey(keyHeaders []string) bool {
	for _, name := range keyHeaders {
		if strings.Contains(name, "_") || !r.trusted && rfc9111.Reroutes(name) && len(r.values(name)) > 0 {
			return false
		}
	}
	return len(keyHeaders) == 0 || !r.hasUnderscore
}

func simpleTarget(target string) bool {
	return target[0] == '/' && !strings.ContainsFunc(target, func(c rune) bool { return c <= ' ' || c > '~' })
}

var (
	// net/http acts on these itself.
	unusualFields = []string{"Content-Length", "Expect", "Pragma", "Transfer-Encoding", "Upgrade"}
	// A request's Cache-Control is not among these, since nothing in it keeps a fresh page from being served.
	unplainFields = slices.Concat([]string{"Authorization", "Signature"},
		rfc9111.Narrowing, rfc9111.Preconditions, rfc9111.MethodOverrides)
)

func namedAny(name string, names []string) bool {
	for _, want := range names {
		if named(name, want) {
			return true
		}
	}
	return false
}

// lengthsByInitial has a bit for the length of each name that the lane looks for, by its first letter in either case.
var lengthsByInitial = func() (lengths [32]uint64) {
	for _, name := range slices.Concat(unusualFields, unplainFields, []string{"Accept", "Connection", "Cookie", "Host"}) {
		lengths[name[0]%32] |= 1 << len(name)
	}
	return lengths
}()

// mayMatter spares most of a browser's headers the comparison with each of those names.
func mayMatter(name string) bool { return lengthsByInitial[name[0]%32]&(1<<len(name)) != 0 }

// tokenLength is how much of the start of a line could be a header's name.
func tokenLength(line string) int {
	for i := range len(line) {
		if !httpguts.IsTokenRune(rune(line[i])) {
			return i
		}
	}
	return len(line)
}

func simpleField(name, value string) bool {
	return len(name) > 0 && tokenLength(name) == len(name) && message.IsPrintable(value) && usualField(name, value)
}

func usualField(name, value string) bool {
	switch {
	case named(name, "Host"):
		return httpguts.ValidHostHeader(value)
	case named(name, "Connection"):
		return named(value, "keep-alive")
	default:
		return !namedAny(name, unusualFields)
	}
}

func plainField(name, value string) bool {
	if named(name, "Accept") {
		return !rfc9111.IsEventStream(value)
	}
	return !namedAny(name, unplainFields)
}

// isSimple reports whether a request like this one would stay in the lane.
func isSimple(r *http.Request) bool {
	// net/http takes Transfer-Encoding out of the header.
	if r.Method != http.MethodGet || r.Proto != "HTTP/1.1" || r.Close || r.Body != http.NoBody ||
		!simpleTarget(r.RequestURI) {
		return false
	}
	size := len(r.RequestURI) + len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(value)
			if !simpleField(name, value) {
				return false
			}
		}
	}
	return size < bufferSize*3/4
}

// forHandler copies the request out of the connection's buffer. It reports false for one that net/http refuses, and
// must answer itself.
func (r *request) forHandler(peer string) (copied reply.Request, valid bool) {
	head := strings.Clone(r.head)
	inCopy := func(part string) string {
		if part == "" {
			return ""
		}
		start := uintptr(unsafe.Pointer(unsafe.StringData(part))) - uintptr(unsafe.Pointer(unsafe.StringData(r.head)))
		return head[start:][:len(part)]
	}
	copied.Method, copied.Target, copied.Peer = http.MethodGet, inCopy(r.target), peer
	if !r.plain {
		var err error
		if copied.URL, err = url.ParseRequestURI(copied.Target); err != nil {
			return copied, false
		}
	}
	copied.Header = message.NewHeader(len(r.fields))
	for _, f := range r.fields {
		if name := http.CanonicalHeaderKey(inCopy(f.name)); name == "Host" {
			copied.Host = inCopy(f.value)
		} else {
			copied.Header.Add(name, inCopy(f.value))
		}
	}
	return copied, true
}
