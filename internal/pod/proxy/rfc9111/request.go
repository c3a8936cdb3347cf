package rfc9111

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// Request headers, by what they do.
var (
	// Narrowing ask for less than the whole response.
	Narrowing = []string{"If-Modified-Since", "If-None-Match", "If-Range", "Range"}
	// Preconditions are the conditions that only the origin can evaluate (RFC 9111, section 4.3.2).
	Preconditions = []string{"If-Match", "If-Unmodified-Since"}
	// MethodOverrides make frameworks take a request for one with another method.
	MethodOverrides = []string{"X-Http-Method", "X-Http-Method-Override", "X-Method-Override"}
	// AddressHeaders each hold the visitor's address and nothing else.
	AddressHeaders = []string{"True-Client-Ip", "X-Client-Ip", "X-Real-Ip"}
	// rerouting are the other headers of proxies that start with neither X-Forwarded nor X-Original-.
	rerouting = []string{"Forwarded", "Front-End-Https", "X-Host", "X-Rewrite-Url", "X-Scheme", "X-Url-Scheme"}
)

// safeMethods are those that IANA's registry marks as safe.
var safeMethods = []string{"GET", "HEAD", "OPTIONS", "PRI", "PROPFIND", "QUERY", "REPORT", "SEARCH", "TRACE"}

// IsSafe reports whether a method changes nothing at the origin (RFC 9110, section 9.2.1).
func IsSafe(method string) bool { return slices.Contains(safeMethods, method) }

// Needs returns the flags that a request's credentials ask of a page.
func Needs(request *message.Header) (needs item.Flags) {
	if request.Has("Authorization") {
		needs |= item.ServesAuthorization
	}
	if request.Has("Cookie") {
		needs |= item.ServesCookie
	}
	return needs
}

// IsForOrigin reports whether a request has a precondition or a method override.
func IsForOrigin(request *message.Header) bool {
	for name := range request.All() {
		if OverridesMethod(name) || slices.Contains(Preconditions, name) && request.Get(name) != "" {
			return true
		}
	}
	return false
}

// OverridesMethod reports whether a header is one of MethodOverrides, in either spelling.
func OverridesMethod(name string) bool { return slices.Contains(MethodOverrides, WithHyphens(name)) }

// WithHyphens is a header's name as CGI-style servers read it.
func WithHyphens(name string) string {
	if !strings.Contains(name, "_") {
		return name
	}
	return http.CanonicalHeaderKey(strings.ReplaceAll(name, "_", "-"))
}

// Withheld reports whether a load leaves out a request header, or sends one that the tier has made.
// It sends no Via, at which nginx would stop compressing.
func Withheld(name string) bool {
	return name == "Host" || name == "Via" || name == "Surrogate-Capability" ||
		isHopByHop(name) || slices.Contains(Narrowing, name) || Reroutes(name)
}

// Narrows reports whether a request has a header of Narrowing.
func Narrows(request *message.Header) bool {
	return slices.ContainsFunc(Narrowing, func(name string) bool { return request.Has(name) })
}

// Reroutes reports whether frameworks trust a header to come from a proxy.
func Reroutes(name string) bool {
	name = WithHyphens(name)
	return strings.HasPrefix(name, "X-Forwarded") || strings.HasPrefix(name, "X-Original-") ||
		slices.Contains(rerouting, name) || slices.Contains(AddressHeaders, name)
}

// routeParts are how the X-Forwarded- headers start that say where a request came from or was sent.
var routeParts = []string{
	"By", "Context", "For", "Host", "Method", "Path", "Port", "Prefix", "Proto", "Query", "Request-Uri", "Scheme",
	"Script", "Server", "Ssl", "Uri", "Url",
}

// DescribesUser reports whether a header is one that an authenticating proxy adds, such as X-Forwarded-User.
func DescribesUser(name string) bool {
	rest, forwarded := strings.CutPrefix(name, "X-Forwarded-")
	return forwarded && !strings.Contains(rest, "_") &&
		!slices.ContainsFunc(routeParts, func(part string) bool { return strings.HasPrefix(rest, part) })
}

// holdsAddress reports whether a load may carry the visitor's address in a header.
func holdsAddress(name string) bool {
	return name == "X-Forwarded-For" || name == "Forwarded" || slices.Contains(AddressHeaders, name)
}

// IdentityEncoding is what AcceptedEncodings returns for a client that takes no compression.
const IdentityEncoding = "identity"

// Codings are the content codings that a client takes.
type Codings struct{ Gzip, Brotli, Zstd bool }

// AcceptedCodings reads the lines of an Accept-Encoding. It allocates nothing for a browser's.
func AcceptedCodings(lines []string) (c Codings) {
	var namesGzip, others bool
	for _, line := range lines {
		for element := range strings.SplitSeq(strings.ToLower(line), ",") {
			name, weight, weighted := strings.Cut(element, ";")
			accepted := true
			if weighted {
				q, _ := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(weight), "q="), 64)
				accepted = q > 0 // an invalid one reads as a refusal
			}
			switch strings.TrimSpace(name) {
			case "br":
				c.Brotli = accepted
			case "zstd":
				c.Zstd = accepted
			case "gzip", "x-gzip":
				c.Gzip, namesGzip = accepted, true
			case "*":
				others = accepted
			}
		}
	}
	c.Gzip = c.Gzip || others && !namesGzip
	return c
}

// AcceptedEncodings reduces an Accept-Encoding to one of a few values, each of which the client can
// read in full. The origin is sent that value, so clients that differ in the rest share a variant.
func AcceptedEncodings(lines []string) string {
	switch c := AcceptedCodings(lines); {
	case c.Gzip && c.Brotli:
		return "gzip, br"
	case c.Gzip:
		return "gzip"
	case c.Brotli:
		return "br"
	default:
		return IdentityEncoding
	}
}

// Selecting returns a header's lines as they choose a variant. It makes only the changes that RFC 9111,
// section 4.1, knows to keep the meaning. A header that is present, even if empty, differs from one that is not.
func Selecting(name string, lines []string) []string {
	switch {
	case len(lines) == 0:
		return nil
	case name == "Accept-Encoding" || name == "Accept-Language" || name == "Accept-Charset":
		return []string{strings.ToLower(strings.ReplaceAll(strings.Join(Split(lines), ","), " ", ""))}
	default:
		return []string{strings.Join(lines, ", ")}
	}
}

const maxRanges = 16

// Ranges returns the ranges that a request asks for. It has none if its Range must be ignored
// (RFC 9110, section 14.2), or may be.
func Ranges(request *message.Header) []string {
	list, inBytes := strings.CutPrefix(request.Get("Range"), "bytes=")
	if !inBytes {
		return nil
	}
	if ranges := Split([]string{list}); len(ranges) <= maxRanges {
		return ranges
	}
	return nil
}

// RangeStart is the offset of a request's first range in a body of this size, or zero.
func RangeStart(request *message.Header, size int64) int64 {
	ranges := Ranges(request)
	if len(ranges) == 0 {
		return 0
	}
	first, last, _ := strings.Cut(ranges[0], "-")
	if first == "" {
		length, _ := strconv.ParseInt(last, 10, 64)
		return max(size-max(length, 0), 0)
	}
	start, _ := strconv.ParseInt(first, 10, 64)
	return start
}

// A load is a GET for the whole page, with headers of the tier's choosing. The origin would refuse it if
// the client has signed anything that differs, as the clients of S3, Cloud Storage and Azure do.

// unsignedSchemes are those of Authorization that prove nothing about the rest of the request.
var unsignedSchemes = []string{"apikey", "basic", "bearer", "negotiate", "ntlm", "token"}

// BreaksSignature reports whether a GET or HEAD of target has a signature that would not hold for its load.
// That asks for loadTarget, and sends what loadCookies makes of the lines of Cookie.
func BreaksSignature(request *message.Request, target, loadTarget string, loadCookies func([]string) []string) bool {
	header := request.Header
	covered, inQuery := signatureInQuery(target)
	scheme, parameters, _ := strings.Cut(strings.ToLower(header.Get("Authorization")), " ")
	inHeader := parameters != "" && !slices.Contains(unsignedSchemes, scheme) || header.Has("Signature")
	switch {
	case !inHeader && !inQuery:
		return false
	case request.Method == http.MethodHead || inHeader && (Narrows(header) || loadTarget != target):
		return true
	case LosesSignedParameter(target, loadTarget):
		return true
	case strings.HasPrefix(scheme, "sharedkey"): // Azure signs that there is no condition or range, too
		return true
	}
	covered += " " + parameters + " " + header.Get("Signature") + " " + header.Get("Signature-Input")
	names := strings.FieldsFunc(covered, func(c rune) bool { return !httpguts.IsTokenRune(c) })
	return slices.ContainsFunc(names, func(name string) bool {
		name = http.CanonicalHeaderKey(name)
		switch values := header.Values(name); {
		case values == nil:
			return false
		case name == "Accept-Encoding":
			return !slices.Equal(values, []string{AcceptedEncodings(values)})
		case name == "Cookie":
			return !slices.Equal(values, loadCookies(values))
		default:
			return Withheld(name)
		}
	})
}

// LosesSignedParameter reports whether a load leaves anything out of a URL that is signed.
func LosesSignedParameter(target, loadTarget string) bool {
	if len(loadTarget) == len(target) { // the order of parameters is nothing to such a signature
		return false
	}
	_, signed := signatureInQuery(target)
	return signed
}

// signatureInQuery reports whether a URL is signed, and returns the headers that it names as signed with it.
func signatureInQuery(target string) (covered string, signed bool) {
	_, query, _ := strings.Cut(target, "?")
	for parameter := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(parameter, "=")
		switch {
		case strings.EqualFold(name, "sig") || endsWithFold(name, "signature"):
			signed = true
		case endsWithFold(name, "signedheaders"):
			covered, _ = url.QueryUnescape(value) // what is invalid, the origin refuses anyway
		}
	}
	return covered, signed
}

func endsWithFold(text, end string) bool {
	return len(text) >= len(end) && strings.EqualFold(text[len(text)-len(end):], end)
}
