package rfc9111

import (
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// SurrogateName is what an origin calls this cache in Surrogate-Control.
const SurrogateName = "cachetier"

// maxDelta is where RFC 9111, section 1.2.2, lets a number of seconds saturate.
const maxDelta = 1 << 31

// seconds reads an invalid value as zero, which errs towards stale.
func seconds(text string) time.Duration {
	if strings.Trim(text, "0123456789") != "" {
		return 0
	}
	n, _ := strconv.ParseUint(text, 10, 64) // out of range, it returns the largest
	return time.Duration(min(n, maxDelta)) * time.Second
}

// Split returns the elements of header lines, which commas outside quoted strings separate.
func Split(lines []string) []string {
	var list []string
	for _, line := range lines {
		start, quoted := 0, false
		for i := 0; i <= len(line); i++ {
			switch {
			case i == len(line) || line[i] == ',' && !quoted:
				if element := message.TrimBlanks(line[start:i]); element != "" {
					list = append(list, element)
				}
				start = i + 1
			case line[i] == '"':
				quoted = !quoted
			case line[i] == '\\' && quoted && i+1 < len(line):
				i++
			}
		}
	}
	return list
}

// Directives is a parsed Cache-Control, by lower-case name.
type Directives map[string]string

// Has reports whether a directive is present.
func (d Directives) Has(name string) bool {
	_, ok := d[name]
	return ok
}

// CacheControl returns nil for a message that has none.
func CacheControl(header *message.Header) Directives {
	return parseDirectives(header.Values("Cache-Control"))
}

// parseDirectives keeps the first of a repeated directive (RFC 9111, section 4.2.1).
func parseDirectives(lines []string) Directives {
	if len(lines) == 0 {
		return nil
	}
	d := Directives{}
	for _, directive := range Split(lines) {
		name, value, _ := strings.Cut(directive, "=")
		if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
			value = value[1 : len(value)-1]
		}
		if trimmed := strings.TrimRight(name, " \t"); trimmed != name {
			name, value = trimmed, "" // the directive is meant, but its value is not valid
		}
		if name = strings.ToLower(name); !d.Has(name) {
			d[name] = value
		}
	}
	return d
}

// targetedControl parses CDN-Cache-Control (RFC 9213). It returns nil for a field to be ignored.
func targetedControl(header *message.Header) Directives {
	lines := header.Values("Cdn-Cache-Control")
	if len(lines) == 0 {
		return nil
	}
	dictionary, err := httpsfv.UnmarshalDictionary(lines)
	if err != nil || len(dictionary.Names()) == 0 {
		return nil
	}
	d := Directives{}
	for _, name := range dictionary.Names() {
		element, _ := dictionary.Get(name)
		directive, _ := element.(httpsfv.Item)
		if number, ok := directive.Value.(int64); ok {
			d[name] = strconv.FormatInt(number, 10)
		} else if flag, ok := directive.Value.(bool); flag || !ok {
			d[name] = ""
		}
	}
	return d
}

// surrogateControl parses Surrogate-Control (the W3C's Edge Architecture note). A directive that
// names this cache beats one that names none, and one that names another is left out.
func surrogateControl(header *message.Header) Directives {
	var named, general []string
	for _, element := range Split(header.Values("Surrogate-Control")) {
		switch directive, device, targeted := strings.Cut(element, ";"); {
		case !targeted:
			general = append(general, directive)
		case strings.TrimSpace(device) == SurrogateName:
			named = append(named, strings.TrimSpace(directive))
		}
	}
	control := parseDirectives(append(named, general...))
	if lifetime, extension, extended := strings.Cut(control["max-age"], "+"); extended {
		control["max-age"] = lifetime
		control["stale-if-error"] = cmp.Or(control["stale-if-error"], extension)
	}
	return control
}

// Date is strict where http.ParseTime is not, and ignores case as RFC 9111, section 4.2, asks.
func Date(text string, now time.Time) (time.Time, bool) {
	if text == "" { // each layout that fails allocates its error
		return time.Time{}, false
	}
	for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
		t, err := time.Parse(layout, strings.ToUpper(text))
		if err != nil || len(layout) != len(text) && !strings.Contains(layout, "Monday") {
			continue
		}
		// A two-digit year is the latest that is not over 50 years ahead (RFC 9110, section 5.6.7).
		if strings.Contains(layout, "Monday") && t.After(now.AddDate(50, 0, 0)) {
			t = t.AddDate(-100, 0, 0)
		}
		return t, true
	}
	return time.Time{}, false
}

var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// RemoveHopByHop leaves a header without what concerns only the connection that it came on.
func RemoveHopByHop(header *message.Header) {
	for _, name := range Split(header.Values("Connection")) {
		header.Del(http.CanonicalHeaderKey(name))
	}
	for _, name := range hopByHop {
		header.Del(name)
	}
}
