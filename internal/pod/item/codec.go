package item

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

// Codec leaves a value with no content type as it is, so that one which another program wrote to
// Redis reads the same. Anything else gets a header.
type Codec struct{}

const (
	magic       = "\xffCI"
	valueHeader = magic + "\x01v"
	pageHeader  = magic + "\x01p"
)

// Encode implements cachecore.Codec.
func (Codec) Encode(i Item) ([]byte, error) {
	var b []byte
	switch page := i.Page(); {
	case page != nil:
		const smallParts = 96
		b = append(make([]byte, 0, smallParts+len(page.Head)+len(i.Body)), pageHeader...)
		b = protowire.AppendVarint(b, uint64(page.Status))
		b = protowire.AppendVarint(b, uint64(page.Flags))
		b = protowire.AppendVarint(b, uint64(max(page.Age.Milliseconds(), 0)))
		b = AppendList(b, page.Vary)
		b = protowire.AppendString(b, page.Selector)
		b = protowire.AppendString(b, page.Generation)
		b = protowire.AppendBytes(b, page.Head)
		if page.Has(Scoped) {
			b = protowire.AppendVarint(protowire.AppendBytes(b, page.Unsent), uint64(len(page.Encodings)))
			for _, e := range page.Encodings {
				b = protowire.AppendBytes(protowire.AppendBytes(protowire.AppendString(b, e.Name), e.Head), e.Body)
			}
		}
	case i.Meta != nil:
		b = protowire.AppendString([]byte(valueHeader), i.Meta.storedType())
	case bytes.HasPrefix(i.Body, []byte(magic)):
		b = protowire.AppendString([]byte(valueHeader), "")
	default:
		return i.Body, nil
	}
	return append(b, i.Body...), nil
}

// Decode implements cachecore.Codec. It copies the body, so that an item keeps no larger buffer alive.
func (Codec) Decode(data []byte) (Item, error) {
	if !bytes.HasPrefix(data, []byte(magic)) {
		return Item{Body: bytes.Clone(data)}, nil
	}
	header := data[:min(len(data), len(pageHeader))]
	in := fields{rest: data[len(header):]}
	switch string(header) {
	case valueHeader:
		contentType := in.text()
		return fromStoredType(bytes.Clone(in.rest), contentType), in.err
	case pageHeader:
		page := &Page{
			Status: int(min(in.number(), 999)), Flags: Flags(in.number()), Age: in.duration(), Vary: in.list(),
			Selector: in.text(), Generation: in.text(), Head: []byte(in.text()),
		}
		if page.Has(Scoped) {
			page.Unsent = in.bytes()
			for n := in.number(); n > 0 && in.err == nil; n-- {
				page.Encodings = append(page.Encodings, Encoding{in.text(), in.bytes(), in.bytes()})
			}
		}
		return Paged(page, bytes.Clone(in.rest)), in.err
	default:
		return Item{}, fmt.Errorf("item format %q is not known to this release", header[len(magic):])
	}
}

// AppendList appends a count, and then each string with its length.
func AppendList(b []byte, list []string) []byte {
	b = protowire.AppendVarint(b, uint64(len(list)))
	for _, text := range list {
		b = protowire.AppendString(b, text)
	}
	return b
}

var errMalformed = errors.New("the item is truncated or malformed")

// fields reads an item's header. After a failure it returns zero values and keeps err.
type fields struct {
	rest []byte
	err  error
}

func consume[T any](in *fields, parse func([]byte) (T, int)) T {
	value, size := parse(in.rest)
	if size < 0 {
		*in = fields{err: errMalformed}
	} else {
		in.rest = in.rest[size:]
	}
	return value
}

func (in *fields) number() uint64 { return consume(in, protowire.ConsumeVarint) }
func (in *fields) text() string   { return consume(in, protowire.ConsumeString) }
func (in *fields) bytes() []byte  { return bytes.Clone(consume(in, protowire.ConsumeBytes)) }

func (in *fields) duration() time.Duration {
	return time.Duration(min(in.number(), math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond
}

func (in *fields) list() (list []string) {
	for n := in.number(); n > 0 && in.err == nil; n-- {
		list = append(list, in.text())
	}
	return list
}
