// Package wire holds the primitives of the stored format and of channel messages:
// unsigned varints and length-prefixed strings.
package wire

import (
	"encoding/binary"
	"errors"
	"math"
	"time"
)

// ErrMalformed reports input that ends early or holds a number out of range.
var ErrMalformed = errors.New("truncated or malformed")

// AppendUint appends n as a varint.
func AppendUint(b []byte, n uint64) []byte { return binary.AppendUvarint(b, n) }

// AppendDuration appends d in whole milliseconds.
func AppendDuration(b []byte, d time.Duration) []byte {
	return AppendUint(b, uint64(max(d.Milliseconds(), 0)))
}

// AppendString appends the length of s, then s.
func AppendString(b []byte, s string) []byte { return append(AppendUint(b, uint64(len(s))), s...) }

// AppendStrings appends a count, then each string.
func AppendStrings(b []byte, list []string) []byte {
	b = AppendUint(b, uint64(len(list)))
	for _, s := range list {
		b = AppendString(b, s)
	}
	return b
}

// Reader consumes Rest. After a failure it returns zero values and keeps Err.
type Reader struct {
	Rest []byte
	Err  error
}

func (r *Reader) fail() { r.Rest, r.Err = nil, ErrMalformed }

// Uint reads a varint.
func (r *Reader) Uint() uint64 {
	n, size := binary.Uvarint(r.Rest)
	if size <= 0 {
		r.fail()
		return 0
	}
	r.Rest = r.Rest[size:]
	return n
}

// Duration reads what AppendDuration wrote.
func (r *Reader) Duration() time.Duration {
	ms := r.Uint()
	if ms > math.MaxInt64/uint64(time.Millisecond) {
		r.fail()
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

// Count reads the length of something whose elements take at least one byte each.
func (r *Reader) Count() int {
	n := r.Uint()
	if n > uint64(len(r.Rest)) {
		r.fail()
		return 0
	}
	return int(n)
}

// Text reads what AppendString wrote.
func (r *Reader) Text() string {
	n := r.Count()
	s := string(r.Rest[:n])
	r.Rest = r.Rest[n:]
	return s
}

// Texts reads what AppendStrings wrote.
func (r *Reader) Texts() []string {
	var list []string
	for n := r.Count(); n > 0 && r.Err == nil; n-- {
		list = append(list, r.Text())
	}
	return list
}
