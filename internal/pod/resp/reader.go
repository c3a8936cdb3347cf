package resp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/intake"
)

const (
	readBufferSize = 16 << 10 // also the longest inline command
	arenaSize      = 4 << 10
	// argumentOverhead is a slice header, so that many empty arguments count for something.
	argumentOverhead = 24
)

// limits are checked against what a frame declares, before any of it is read.
type limits struct{ arguments, argumentSize, total int64 }

var beforeAuth = limits{arguments: 10, argumentSize: 4096, total: 16 << 10}

// protocolError is input that cannot be read on from. It ends the connection.
type protocolError string

func (e protocolError) Error() string { return "Protocol error: " + string(e) }

// reader parses commands. It is our own because redcon buffers a frame of any size before it is checked.
type reader struct {
	in   *bufio.Reader
	hold intake.Hold
	// args and arena are reused: a command is valid until the next is read.
	args  [][]byte
	arena []byte
}

func newReader(in io.Reader, budget intake.Budget) *reader {
	return &reader{in: bufio.NewReaderSize(in, readBufferSize), hold: budget.Hold(), arena: make([]byte, 0, arenaSize)}
}

// forget drops the last command, so that an idle connection keeps no value alive.
func (r *reader) forget() {
	clear(r.args)
	if r.args, r.arena = r.args[:0], r.arena[:0]; cap(r.args) > 1024 {
		r.args = nil
	}
}

// command returns the next command, which may be empty. Its size is added to the hold.
func (r *reader) command(ctx context.Context, most limits) ([][]byte, error) {
	r.forget()
	line, err := r.line()
	if err != nil {
		return nil, err
	}
	if len(line) == 0 || line[0] != '*' {
		return r.inline(ctx, line, most)
	}
	count, valid := integer(line[1:])
	if !valid {
		return nil, protocolError("invalid multibulk length")
	}
	if count > most.arguments {
		return nil, protocolError(fmt.Sprintf("invalid multibulk length: the limit is %d arguments", most.arguments))
	}
	for range count {
		if err := r.bulk(ctx, most); err != nil {
			return nil, err
		}
	}
	return r.args, nil
}

func (r *reader) line() ([]byte, error) {
	line, err := r.in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		return nil, protocolError("too big inline request")
	} else if err != nil {
		return nil, err
	}
	return bytes.TrimSuffix(line[:len(line)-1], []byte("\r")), nil
}

func (r *reader) reserve(ctx context.Context, size int64, most limits) error {
	if size > most.argumentSize {
		return protocolError(fmt.Sprintf("invalid bulk length: the limit is %d bytes", most.argumentSize))
	}
	if r.hold.Size()+size+argumentOverhead > most.total {
		return protocolError(fmt.Sprintf("a command or transaction is larger than the limit of %d bytes", most.total))
	}
	return r.hold.Grow(ctx, size+argumentOverhead)
}

func (r *reader) bulk(ctx context.Context, most limits) error {
	line, err := r.line()
	if err != nil {
		return err
	}
	if len(line) == 0 || line[0] != '$' {
		return protocolError(fmt.Sprintf("expected '$', got '%.1s'", line))
	}
	size, valid := integer(line[1:])
	if !valid || size < 0 {
		return protocolError("invalid bulk length")
	}
	if err := r.reserve(ctx, size, most); err != nil {
		return err
	}
	var framed []byte
	if start, end := len(r.arena), len(r.arena)+int(size)+2; end <= cap(r.arena) {
		framed, r.arena = r.arena[start:end:end], r.arena[:end]
	} else {
		framed = slices.Grow([]byte(nil), int(size)+2)[:size+2] // its capacity is what it really takes
	}
	if _, err := io.ReadFull(r.in, framed); err != nil {
		return err
	}
	if framed[size] != '\r' || framed[size+1] != '\n' {
		return protocolError("a bulk string does not end where its length says")
	}
	r.args = append(r.args, framed[:size])
	return nil
}

// inline is for telnet and health checks. It splits at spaces, and knows no quotes.
func (r *reader) inline(ctx context.Context, line []byte, most limits) ([][]byte, error) {
	if bytes.ContainsAny(line, `"'`) {
		return nil, protocolError("quotes are not supported in inline commands")
	}
	for word := range bytes.FieldsSeq(line) {
		if int64(len(r.args)) == most.arguments {
			return nil, protocolError("too big inline request")
		}
		if err := r.reserve(ctx, int64(len(word)), most); err != nil {
			return nil, err
		}
		r.args = append(r.args, word)
	}
	return r.args, nil
}

// integer is as strict as Redis: no plus sign, no space and no leading zero.
func integer(text []byte) (int64, bool) {
	digits, negative := bytes.CutPrefix(text, []byte("-"))
	if len(digits) == 0 || len(digits) > 19 || digits[0] == '0' && len(text) > 1 {
		return 0, false
	}
	var n uint64
	for _, digit := range digits {
		if digit < '0' || digit > '9' {
			return 0, false
		}
		n = n*10 + uint64(digit-'0')
	}
	if negative {
		return -int64(n), n <= 1<<63
	}
	return int64(n), n < 1<<63
}
