package rfc9111

import (
	"cmp"
	"net/http"
	"slices"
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
func Split(lines []string) []string { return appendElements(nil, lines) }

func appendElements(list, lines []string) []string {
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

// Directives is a parsed Cache-Control. Of a directive that is repeated, the first counts (RFC 9111, section 4.2.1).
type Directives []directive

// directive has its name in lower case.
type directive struct{ name, value string }

func (d Directives) index(name string) int {
	return slices.IndexFunc(d, func(one directive) bool { return one.name == name })
}

// Has reports whether a directive is present.
func (d Directives) Has(name string) bool { return d.index(name) >= 0 }

func (d Directives) value(name string) string {
	if i := d.index(name); i >= 0 {
		return d[i].value
	}
	return ""
}

func (d Directives) with(name, value string) Directives {
	return append(Directives{{name, value}}, d...)
}

// CacheControl returns nil for a message that has none.
func CacheControl(header *message.Header) Directives {
	return parseDirectives(header.Values("Cache-Control"))
}

func parseDirectives(lines []string) Directives {
	if len(lines) == 0 {
		return nil
	}
	elements := appendElements(make([]string, 0, 8), lines)
	d := make(Directives, len(elements))
	for i, element := range elements {
		name, value, _ := strings.Cut(element, "=")
		if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
			value = value[1 : len(value)-1]
		}
		if trimmed := message.TrimBlanks(name); trimmed != name {
			name, value = trimmed, "" // the directive is meant, but its value is not valid
		}
		d[i] = directive{strings.ToLower(name), value}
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
		item, _ := element.(httpsfv.Item)
		if number, ok := item.Value.(int64); ok {
			d = append(d, directive{name, strconv.FormatInt(number, 10)})
		} else if flag, ok := item.Value.(bool); flag || !ok {
			d = append(d, directive{name, ""})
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
	if lifetime, extension, extended := strings.Cut(control.value("max-age"), "+"); extended {
		return control.with("max-age", lifetime).with("stale-if-error", cmp.Or(control.value("stale-if-error"), extension))
	}
	return control
}

// Date is strict where http.ParseTime is not, and ignores case as RFC 9111, section 4.2, asks.
func Date(text string, now time.Time) (time.Time, bool) {
	if text == "" { // each layout that fails allocates its error
		return time.Time{}, false
	}
	for _, layout := range []string{http.TimeFormat, "Monday, 02-Jan-06 15:04:05 GMT", time.ANSIC} {
		t, err := time.Parse(layout, text) // it ignores the case of all but GMT
		if err != nil {
			t, err = time.Parse(layout, strings.ToUpper(text))
		}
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

func isHopByHop(name string) bool {
	switch name {
	case "Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
		"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade":
		return true
	default:
		return false
	}
}

// RemoveHopByHop leaves a header without what concerns only the connection that it came on.
func RemoveHopByHop(header *message.Header) {
	for _, name := range appendElements(make([]string, 0, 2), header.Values("Connection")) {
		header.Del(http.CanonicalHeaderKey(name))
	}
	for name := range header.All() {
		if isHopByHop(name) {
			header.Del(name)
		}
	}
}
