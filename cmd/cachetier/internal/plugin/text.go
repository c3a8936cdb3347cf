package plugin

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// printable quotes users' text if a terminal would obey or hide any of it.
func printable(text string) string {
	hidden := func(c rune) bool { return !strconv.IsPrint(c) || c == utf8.RuneError }
	if text == "" || text != strings.TrimSpace(text) || strings.ContainsFunc(text, hidden) {
		return strconv.Quote(text)
	}
	return text
}

// yamlList relies on YAML's double quotes, which have every escape that Go's have.
func yamlList[T ~string](items []T) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = strconv.QuoteToASCII(string(item))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

// printableJSON escapes what encoding/json leaves as it is, and a terminal may obey: DEL, C1 and changes of direction.
func printableJSON(encoded []byte) []byte {
	var out []byte
	for _, c := range string(encoded) {
		if c == '\n' || strconv.IsPrint(c) {
			out = utf8.AppendRune(out, c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
