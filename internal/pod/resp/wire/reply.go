package wire

import (
	"bufio"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
)

// Reply is a value in either protocol version. Its Kind is the RESP3 type byte.
type Reply struct {
	Kind   byte
	Number int64
	Text   []byte
	// Items of a map are its keys and values in turn.
	Items []Reply
}

// Replies that many commands have.
var (
	Null = Reply{Kind: '_'}
	// NullArray is the reply to an EXEC whose WATCH has failed.
	NullArray = Reply{Kind: '_', Number: -1}
	OK        = Status("OK")
	Queued    = Status("QUEUED")

	ErrSyntax      = Failure("ERR syntax error")
	ErrNotInteger  = Failure("ERR value is not an integer or out of range")
	ErrNestedMulti = Failure("ERR MULTI calls can not be nested")
	ErrExecAbort   = Failure("EXECABORT Transaction discarded because of previous errors.")
)

// Status is a simple string.
func Status(text string) Reply { return Reply{Kind: '+', Text: []byte(text)} }

// Bulk is a string of any bytes.
func Bulk(text []byte) Reply { return Reply{Kind: '$', Text: text} }

// Word is Bulk for a Go string.
func Word(text string) Reply { return Bulk([]byte(text)) }

// Number is an integer.
func Number(n int64) Reply { return Reply{Kind: ':', Number: n} }

// Array is a list.
func Array(items ...Reply) Reply { return Reply{Kind: '*', Items: items} }

// Pairs is a map, or in RESP2 a list.
func Pairs(items ...Reply) Reply { return Reply{Kind: '%', Items: items} }

// Push is a message that no command asked for.
func Push(items ...Reply) Reply { return Reply{Kind: '>', Items: items} }

// Boolean is 1 or 0.
func Boolean(yes bool) Reply {
	if yes {
		return Number(1)
	}
	return Number(0)
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// Failure keeps to one line, so that a client's text in it cannot be taken for another reply.
func Failure(format string, args ...any) Reply {
	return Reply{Kind: '-', Text: []byte(lineBreaks.Replace(fmt.Sprintf(format, args...)))}
}

// Failed reports whether the reply is an error.
func (r *Reply) Failed() bool { return r.Kind == '-' }

// RedisError is an error that Redis replied with.
type RedisError string

func (e RedisError) Error() string { return string(e) }

// Err returns nil, or the reply as a RedisError.
func (r *Reply) Err() error {
	if r.Failed() {
		return RedisError(r.Text)
	}
	return nil
}

// FailureOf reports an error of the engine, or forwards one of Redis.
func FailureOf(name string, err error) Reply {
	switch own, isRedis := errors.AsType[RedisError](err); {
	case isRedis:
		return Failure("%s", own)
	case errors.Is(err, cachecore.ErrNotAtomic):
		return Failure("ERR '%s' is refused on this tier: %v", name, err)
	case errors.Is(err, cachecore.ErrLeaseLost):
		return Failure("LEASELOST the lease was revoked or ran out")
	default:
		return Failure("ERR %v", err)
	}
}

// Outcome is OK, or FailureOf an error.
func Outcome(name string, err error) Reply {
	if err != nil {
		return FailureOf(name, err)
	}
	return OK
}

// HasArity reports whether a command has that many words, or for a negative arity at least that many.
func HasArity(args [][]byte, arity int) bool {
	return len(args) == arity || arity < 0 && len(args) >= -arity
}

// WrongArity is Redis's error for a command that lacks its arity.
func WrongArity(name string) Reply {
	return Failure("ERR wrong number of arguments for '%s' command", name)
}

// Unknown is Redis's error for a command that it does not have.
func Unknown(args [][]byte) Reply {
	var quoted strings.Builder
	for i := 1; i < len(args) && quoted.Len() < 128; i++ {
		quoted.WriteString("'" + string(args[i][:min(len(args[i]), 128-quoted.Len())]) + "' ")
	}
	return Failure("ERR unknown command '%.128s', with args beginning with: %s", args[0], &quoted)
}

// Write leaves errors to the next Flush, which bufio keeps them for.
func (r *Reply) Write(w *bufio.Writer, protocol int) {
	switch {
	case r.Kind == '$':
		WriteBulk(w, r.Text)
	case r.Kind == '=':
		writeHeader(w, '=', int64(len(r.Text)))
		writeLine(w, r.Text)
	case r.Kind == '_' && protocol == 2 && r.Number == NullArray.Number:
		writeHeader(w, '*', -1)
	case r.Kind == '_' && protocol == 2:
		writeHeader(w, '$', -1)
	case r.Kind == ':':
		writeHeader(w, ':', r.Number)
	case r.Kind == '%' && protocol == 3:
		writeHeader(w, '%', int64(len(r.Items)/2))
	case isAggregate(r.Kind) && protocol == 3:
		writeHeader(w, r.Kind, int64(len(r.Items)))
	case isAggregate(r.Kind):
		writeHeader(w, '*', int64(len(r.Items)))
	default:
		_ = w.WriteByte(r.Kind)
		writeLine(w, r.Text)
	}
	for i := range r.Items {
		r.Items[i].Write(w, protocol)
	}
}

// WriteOpen writes an open push, and forwards its last string as it arrives.
func (r *Reply) WriteOpen(w *bufio.Writer, protocol int, in *bufio.Reader) error {
	kind := r.Kind
	if protocol == 2 {
		kind = '*'
	}
	writeHeader(w, kind, int64(len(r.Items)))
	for i := range len(r.Items) - 1 {
		r.Items[i].Write(w, protocol)
	}
	_, err := CopyReply(w, in)
	return err
}

func writeHeader(w *bufio.Writer, kind byte, n int64) {
	_, _ = w.Write(appendHeader(w.AvailableBuffer(), kind, n))
}

func appendHeader(b []byte, kind byte, n int64) []byte {
	return append(strconv.AppendInt(append(b, kind), n, 10), '\r', '\n')
}

// WriteArrayStart is followed by that many replies.
func WriteArrayStart(w *bufio.Writer, count int) { writeHeader(w, '*', int64(count)) }

// WriteBulk is Bulk and Write, without the Reply.
func WriteBulk(w *bufio.Writer, text []byte) {
	writeHeader(w, '$', int64(len(text)))
	writeLine(w, text)
}

func writeLine(w *bufio.Writer, text []byte) {
	_, _ = w.Write(text)
	_, _ = w.WriteString("\r\n")
}

// WriteCommand frames a command as clients do.
func WriteCommand(w *bufio.Writer, args [][]byte) {
	writeHeader(w, '*', int64(len(args)))
	for _, arg := range args {
		WriteBulk(w, arg)
	}
}

// AppendCommand is WriteCommand for a slice.
func AppendCommand[Text string | []byte](b []byte, args []Text) []byte {
	b = appendHeader(b, '*', int64(len(args)))
	for _, arg := range args {
		b = append(append(appendHeader(b, '$', int64(len(arg))), arg...), '\r', '\n')
	}
	return b
}

// AppendWords is AppendCommand for a command that is spelt out.
func AppendWords(b []byte, words ...string) []byte { return AppendCommand(b, words) }
