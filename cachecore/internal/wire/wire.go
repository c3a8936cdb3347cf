// Package wire adds lists and durations to protowire's varints and strings, which the stored format
// and channel messages are made of.
package wire

import (
	"errors"
	"math"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

// ErrMalformed reports input that ends early or holds a number out of range.
var ErrMalformed = errors.New("truncated or malformed")

// AppendDuration appends d in whole milliseconds.
func AppendDuration(b []byte, d time.Duration) []byte {
	return protowire.AppendVarint(b, uint64(max(d.Milliseconds(), 0)))
}

// AppendStrings appends a count, then each string.
func AppendStrings(b []byte, list []string) []byte {
	b = protowire.AppendVarint(b, uint64(len(list)))
	for _, s := range list {
		b = protowire.AppendString(b, s)
	}
	return b
}

// Reader consumes Rest. After a failure it returns zero values and keeps Err.
type Reader struct {
	Rest []byte
	Err  error
}

func consume[T any](r *Reader, parse func([]byte) (T, int)) T {
	value, size := parse(r.Rest)
	if size < 0 {
		*r = Reader{Err: ErrMalformed}
	} else {
		r.Rest = r.Rest[size:]
	}
	return value
}

// Uint reads a varint.
func (r *Reader) Uint() uint64 { return consume(r, protowire.ConsumeVarint) }

// Text reads a string.
func (r *Reader) Text() string { return consume(r, protowire.ConsumeString) }

// Duration reads what AppendDuration wrote.
func (r *Reader) Duration() time.Duration {
	ms := r.Uint()
	if ms > math.MaxInt64/uint64(time.Millisecond) {
		*r = Reader{Err: ErrMalformed}
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

// Texts reads what AppendStrings wrote.
func (r *Reader) Texts() (list []string) {
	for n := r.Uint(); n > 0 && r.Err == nil; n-- {
		list = append(list, r.Text())
	}
	return list
}
