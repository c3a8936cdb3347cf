package message

import (
	"encoding/binary"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Parse reads header or trailer lines, each with its end, and reports whether they are valid. It joins folded
// lines, and removes the white space before a colon (RFC 9112, section 5). A name with a space inside it means
// nothing to any client, and is left out.
func Parse(lines string) (*Header, bool) {
	h := NewHeader(min(strings.Count(lines, "\n")+1, mostSearched)) // the tier adds a line
	if startsBlank(lines) {
		return nil, false
	}
	for lines != "" {
		var line string
		line, lines = unfold(lines)
		name, value, found := strings.Cut(line, ":")
		name, value = TrimBlanks(name), TrimBlanks(value)
		switch {
		case !found || !IsValue(value):
			return nil, false
		case httpguts.ValidHeaderFieldName(name):
			h.Add(http.CanonicalHeaderKey(name), value)
		case !httpguts.ValidHeaderFieldName(strings.ReplaceAll(name, " ", "")):
			return nil, false
		}
	}
	return h, true
}

func startsBlank(text string) bool { return text != "" && (text[0] == ' ' || text[0] == '\t') }

func cutLine(lines string) (line, rest string) {
	line, rest, _ = strings.Cut(lines, "\n")
	return TrimBlanks(strings.TrimSuffix(line, "\r")), rest
}

// unfold returns the first line, with those that continue it.
func unfold(lines string) (line, rest string) {
	if line, rest = cutLine(lines); !startsBlank(rest) {
		return line, rest
	}
	parts := []string{line}
	for startsBlank(rest) {
		line, rest = cutLine(rest)
		parts = append(parts, line)
	}
	return strings.Join(parts, " "), rest
}

// AddLines adds what AppendLines has written.
func (h *Header) AddLines(written []byte) *Header {
	for line := range strings.SplitSeq(string(written), "\r\n") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			h.Add(name, value)
		}
	}
	return h
}

// AppendLines appends the header as it is sent, but for some names. It checks nothing.
func (h *Header) AppendLines(b []byte, omitted ...string) []byte {
	for name, values := range h.All() {
		if slices.Contains(omitted, name) {
			continue
		}
		for _, value := range values {
			b = append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
		}
	}
	return b
}

// IsValid reports whether each name and value would stay within its line.
func (h *Header) IsValid() bool {
	for name, values := range h.All() {
		if !httpguts.ValidHeaderFieldName(name) || slices.ContainsFunc(values, func(v string) bool { return !IsValue(v) }) {
			return false
		}
	}
	return true
}

// IsValue reports whether a header may have this value.
func IsValue(value string) bool { return IsPrintable(value) || httpguts.ValidHeaderFieldValue(value) }

// IsPrintable takes eight bytes at a time. Taking a space from each, or adding 1, sets the high bit of one that is not.
func IsPrintable(value string) bool {
	const each = 0x0101010101010101
	for ; len(value) >= 8; value = value[8:] {
		word := binary.LittleEndian.Uint64([]byte(value[:8]))
		if (word|(word-each*' ')|(word+each))&(each*0x80) != 0 {
			return false
		}
	}
	return !slices.ContainsFunc([]byte(value), func(c byte) bool { return c < ' ' || c > '~' })
}

// TrimBlanks removes the spaces and tabs around a value, or around a part of one.
func TrimBlanks(text string) string {
	for startsBlank(text) {
		text = text[1:]
	}
	for text != "" && (text[len(text)-1] == ' ' || text[len(text)-1] == '\t') {
		text = text[:len(text)-1]
	}
	return text
}
