package page

import (
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// Cookies is a request's cookies, sorted by what the tier's settings make of them.
type Cookies struct {
	// Kept is the lines of Cookie that a load has.
	Kept []string
	// Bypass names one that is in origin.bypassCookies. The other fields then count for nothing.
	Bypass string
	// Keyed are those of Kept in origin.key.cookies, and Unkeyed is set if there are others.
	Keyed   []string
	Unkeyed bool
}

// Cookies takes the lines of a Cookie header.
func (r *Resource) Cookies(lines []string) (c Cookies) {
	settings, filter := r.Store.Plan.Origin, r.Policy.cookies
	if !filter.Active() && len(settings.KeyCookies)+len(settings.BypassCookies) == 0 {
		return Cookies{Kept: lines, Unkeyed: len(lines) > 0}
	}
	kept := make([]string, 0, 8)
	for _, line := range lines {
		for cookie := range strings.SplitSeq(line, ";") {
			cookie = message.TrimBlanks(cookie)
			switch name := cookieName(cookie); {
			case cookie == "":
				continue
			case placeIn(settings.BypassCookies, name) >= 0:
				return Cookies{Kept: lines, Bypass: name, Unkeyed: true}
			case placeIn(settings.KeyCookies, name) >= 0:
				c.Keyed = append(c.Keyed, cookie)
			case filter.Removes(name):
				continue
			default:
				c.Unkeyed = true
			}
			kept = append(kept, cookie)
		}
	}
	// Browsers send cookies in the order in which they got them. Only the order of those with one name has a meaning.
	slices.SortStableFunc(c.Keyed, func(a, b string) int {
		return placeIn(settings.KeyCookies, cookieName(a)) - placeIn(settings.KeyCookies, cookieName(b))
	})
	if !filter.Active() {
		c.Kept = lines
	} else if len(kept) > 0 {
		c.Kept = []string{strings.Join(kept, "; ")}
	}
	return c
}

// ChangedKeyCookie names a cookie of origin.key to which a response gives another value than the request had.
// The page was then made for that value, so not even dropSetCookie may store it under the old one.
func (r *Request) ChangedKeyCookie(response *message.Header) string {
	for _, line := range response.Values("Set-Cookie") {
		cookie, _, _ := strings.Cut(line, ";")
		name := cookieName(cookie)
		if placeIn(r.Store.Plan.Origin.KeyCookies, name) >= 0 &&
			!slices.Contains(r.Cookies(r.Header.Values("Cookie")).Keyed, message.TrimBlanks(cookie)) {
			return name
		}
	}
	return ""
}

func cookieName(cookie string) string {
	name, _, _ := strings.Cut(cookie, "=")
	return message.TrimBlanks(name)
}

// placeIn returns the index of the first pattern that names a cookie, or -1.
func placeIn(patterns []string, name string) int {
	return slices.IndexFunc(patterns, func(pattern string) bool {
		start, open := strings.CutSuffix(pattern, "*")
		if len(name) < len(start) || len(name) > len(start) && !open {
			// PHP reads a[b] as an element of a.
			return len(name) > len(start) && name[len(start)] == '[' && startsAlike(name, start)
		}
		return startsAlike(name, start)
	})
}

// startsAlike compares as PHP does, which reads a dot, a space or a bracket in a cookie's name as an underscore.
// Another spelling must not change a page unnoticed.
func startsAlike(name, start string) bool {
	const underscores = "_. ["
	for i := range len(start) {
		if a, b := name[i], start[i]; a != b &&
			(strings.IndexByte(underscores, a) < 0 || strings.IndexByte(underscores, b) < 0) {
			return false
		}
	}
	return true
}
