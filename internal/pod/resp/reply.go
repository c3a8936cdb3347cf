package resp

import (
	"bufio"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
)

// reply is a value in either protocol version. Its kind is the RESP3 type byte.
type reply struct {
	kind   byte
	number int64
	text   []byte
	items  []reply
}

var (
	null   = reply{kind: '_'}
	okay   = status("OK")
	queued = status("QUEUED")

	errSyntax     = failure("ERR syntax error")
	errNotInteger = failure("ERR value is not an integer or out of range")
)

func status(text string) reply   { return reply{kind: '+', text: []byte(text)} }
func bulk(text []byte) reply     { return reply{kind: '$', text: text} }
func word(text string) reply     { return bulk([]byte(text)) }
func number(n int64) reply       { return reply{kind: ':', number: n} }
func array(items ...reply) reply { return reply{kind: '*', items: items} }
func pairs(items ...reply) reply { return reply{kind: '%', items: items} }

func boolean(yes bool) reply {
	if yes {
		return number(1)
	}
	return number(0)
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// failure keeps to one line, so that a client's text in it cannot pass for another reply.
func failure(format string, args ...any) reply {
	return reply{kind: '-', text: []byte(lineBreaks.Replace(fmt.Sprintf(format, args...)))}
}

func (r *reply) failed() bool { return r.kind == '-' }

// failureOf reports an error of the engine.
func failureOf(name string, err error) reply {
	switch {
	case errors.Is(err, cachecore.ErrNotAtomic):
		return failure("ERR '%s' is refused on this tier: %v", name, err)
	case errors.Is(err, cachecore.ErrLeaseLost):
		return failure("LEASELOST the lease was revoked or ran out")
	default:
		return failure("ERR %v", err)
	}
}

// write leaves errors to the next Flush, which bufio keeps them for.
func (r *reply) write(w *bufio.Writer, protocol int) {
	switch {
	case r.kind == '$':
		writeBulk(w, r.text)
	case r.kind == '_' && protocol == 2:
		writeHeader(w, '$', -1)
	case r.kind == ':':
		writeHeader(w, ':', r.number)
	case r.kind == '%' && protocol == 3:
		writeHeader(w, '%', int64(len(r.items)/2))
	case r.kind == '%' || r.kind == '*':
		writeHeader(w, '*', int64(len(r.items)))
	default:
		_ = w.WriteByte(r.kind)
		writeLine(w, r.text)
	}
	for i := range r.items {
		r.items[i].write(w, protocol)
	}
}

func writeHeader(w *bufio.Writer, kind byte, n int64) {
	_, _ = w.Write(append(strconv.AppendInt(append(w.AvailableBuffer(), kind), n, 10), '\r', '\n'))
}

func writeBulk(w *bufio.Writer, text []byte) {
	writeHeader(w, '$', int64(len(text)))
	writeLine(w, text)
}

func writeLine(w *bufio.Writer, text []byte) {
	_, _ = w.Write(text)
	_, _ = w.WriteString("\r\n")
}
