package insights

import (
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
)

func isPage(key string) bool { return strings.HasPrefix(key, item.PagePrefix) }

// textOf returns the user's key, or the URL's path and query, for a key of the engine.
func textOf(key string) string {
	if isPage(key) {
		return key[max(strings.IndexByte(key, '/'), 0):]
	}
	_, user, _ := item.UserKey(key)
	return user
}

// prefixOf returns a key up to the first colon or slash that follows a letter. Failing that, it stops at the first
// digit that does. Other keys share the empty prefix, and pages with one segment the prefix "/".
func prefixOf(text string) string {
	isPath, afterLetter, digitAt := strings.HasPrefix(text, "/"), false, 0
	for i := range min(len(text), longestPrefix) {
		switch c := text[i]; {
		case isPath && c == '?':
			return "/"
		case c|0x20 >= 'a' && c|0x20 <= 'z' || c >= 0x80:
			afterLetter = true
		case !afterLetter:
		case c == '/' || c == ':' && !isPath:
			return text[:i+1]
		case c >= '0' && c <= '9' && digitAt == 0:
			digitAt = i
		}
	}
	if isPath {
		return "/"
	}
	return text[:digitAt]
}
