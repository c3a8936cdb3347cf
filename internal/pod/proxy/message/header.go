// Package message owns requests and responses as the proxy handles them, and the syntax of their header lines.
//
// A header is a short list whose strings are parts of one copy of the bytes that came. An http.Header costs several
// times as much to build, copy and write, so there is one only where net/http serves.
package message

import (
	"iter"
	"net/http"
	"slices"
)

// mostSearched is how many names a header may have before it gets an index, so that a long one costs no more for each.
const mostSearched = 48

// Header is like an http.Header, but keeps its order, and takes only canonical names. A nil one reads as empty.
// The values that it returns stay as they are when it changes.
type Header struct {
	fields []field
	// room holds the values of names that have one.
	room  []string
	index map[string]int
}

// field has no values once it is deleted.
type field struct {
	name   string
	values []string
}

// NewHeader returns an empty Header with room for that many lines.
func NewHeader(lines int) *Header {
	return &Header{fields: make([]field, 0, lines), room: make([]string, 0, lines)}
}

// HeaderOf shares the values of a header.
func HeaderOf(standard http.Header) *Header {
	h := &Header{fields: make([]field, 0, len(standard))}
	for name, values := range standard {
		h.append(name, slices.Clip(values))
	}
	return h
}

// CopyTo sets each of the names in a header of net/http.
func (h *Header) CopyTo(standard http.Header) {
	for name, values := range h.All() {
		standard[name] = slices.Clip(values)
	}
}

func (h *Header) find(name string) *field {
	switch {
	case h == nil:
	case h.index != nil:
		if i, found := h.index[name]; found {
			return &h.fields[i]
		}
	default:
		for i := range h.fields {
			if h.fields[i].name == name {
				return &h.fields[i]
			}
		}
	}
	return nil
}

// append takes a name that the header lacks.
func (h *Header) append(name string, values []string) {
	h.fields = append(h.fields, field{name, values})
	if len(h.fields) > mostSearched {
		if h.index == nil {
			h.index = map[string]int{}
		}
		for i := len(h.index); i < len(h.fields); i++ {
			h.index[h.fields[i].name] = i
		}
	}
}

// Values returns the lines of a name, or nil.
func (h *Header) Values(name string) []string {
	if f := h.find(name); f != nil {
		return f.values
	}
	return nil
}

// Has reports whether a name has a line.
func (h *Header) Has(name string) bool { return len(h.Values(name)) > 0 }

// Get returns the first line of a name, or "".
func (h *Header) Get(name string) string {
	if values := h.Values(name); len(values) > 0 {
		return values[0]
	}
	return ""
}

// SetValues replaces the lines of a name. With none, it deletes the name.
func (h *Header) SetValues(name string, values []string) {
	if len(values) == 0 {
		h.Del(name)
	} else if f := h.find(name); f != nil {
		f.values = slices.Clip(values)
	} else {
		h.append(name, slices.Clip(values))
	}
}

// Set replaces the lines of a name by one.
func (h *Header) Set(name, value string) { h.SetValues(name, h.alone(value)) }

// Add gives a name one more line.
func (h *Header) Add(name, value string) {
	if f := h.find(name); f != nil {
		f.values = append(f.values, value)
	} else {
		h.append(name, h.alone(value))
	}
}

func (h *Header) alone(value string) []string {
	h.room = append(h.room, value)
	return slices.Clip(h.room[len(h.room)-1:])
}

// Del removes a name. It may be called during All.
func (h *Header) Del(name string) {
	if f := h.find(name); f != nil {
		f.values = nil
	}
}

// All yields each name with its lines.
func (h *Header) All() iter.Seq2[string, []string] {
	return func(yield func(string, []string) bool) {
		for i := 0; h != nil && i < len(h.fields); i++ {
			if f := &h.fields[i]; len(f.values) > 0 && !yield(f.name, f.values) {
				return
			}
		}
	}
}

// Sorted returns the names.
func (h *Header) Sorted() (names []string) {
	for name := range h.All() {
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

// Clone returns a copy that can be changed by itself.
func (h *Header) Clone() *Header { return new(Header).Take(h, func(string) bool { return true }) }

// Take empties the header, and gives it some names of another.
func (h *Header) Take(from *Header, takes func(name string) bool) *Header {
	h.Reset()
	for name, values := range from.All() {
		if takes(name) {
			h.append(name, slices.Clip(values))
		}
	}
	return h
}

// Reset empties the header for another use. Nothing may hold values that it has returned.
func (h *Header) Reset() {
	clear(h.fields)
	clear(h.room)
	h.fields, h.room, h.index = h.fields[:0], h.room[:0], nil
}
