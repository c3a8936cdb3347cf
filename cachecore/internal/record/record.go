// Package record is the format of an entry outside the process. A number is an unsigned varint, a duration is a
// number of milliseconds, and a string is its length and then its bytes. These follow each other:
//
//	4 bytes      FF 43 54, and the version 01
//	8 bytes      the mark of the master that took it, or zeros if it counts on any
//	8 bytes      random, to tell one write from another
//	1 byte       compression: 0 none, 1 gzip, 2 deflate, 3 zstd
//	1 byte       the Kind
//	4 durations  the lifetime, and the Windows
//	tags         a count, and strings
//	stamp        only with tags: the ledger's epoch and clock from before the load, as a string and a number
//	the rest     the codec's bytes, compressed
//
// A tagged entry is valid while the ledger has its epoch, and neither the floor nor any of its tags has a later clock.
// Eviction takes the whole ledger with its epoch, so it cannot undo an invalidation.
//
// In a Cluster, an entry has one more tag: FF, the entry's random bytes, and EPOCH_CLOCK,EPOCH_CLOCK of the spare
// ledgers. It is valid while two of the three ledgers have its epochs, and none of those has a later clock. An entry
// without that tag needs the first ledger. It is void once the spares have the tag FF #missed, which says that the
// first has missed an invalidation.
package record

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/cachetier/cachetier/cachecore/internal/wire"
)

const (
	// magic is not valid UTF-8, so no text that another program stored is taken for a record.
	magic   = "\xffCT"
	version = 1
	// After the version come eight bytes for the Redis server's identity and eight random ones.
	fixedSize = len(magic) + 1 + 8 + 8
)

// Kind tells a value from a remembered absence.
type Kind uint8

// The kinds of record.
const (
	Value Kind = iota
	Nil
	NotFound
)

// Stamp is a reading of the tag ledger, taken before the value was loaded.
type Stamp struct {
	Epoch string
	Clock uint64
	// Spares is the readings of a Cluster's further ledgers. It is stored as a last tag, which earlier releases
	// take for any other. That starts with the record's random bytes, so no tag of a user's can pass for it.
	Spares string
}

// Windows are the spans after expiry in which an entry still has a use.
type Windows struct {
	WhileRevalidate, IfError, Keep time.Duration
}

// Longest is how long an entry is held after it expired.
func (w Windows) Longest() time.Duration { return max(w.WhileRevalidate, w.IfError, w.Keep) }

// Record is an encoded value with its lifetime, stale windows and tags.
type Record struct {
	Kind     Kind
	Payload  []byte
	Lifetime time.Duration
	Windows  Windows
	Tags     []string
	Stamp    Stamp
}

// Stored is what a level has for a key.
type Stored struct {
	// Record is nil unless the entry is there, decodes, and was not invalidated.
	Record *Record
	// Broken says why an entry does not decode.
	Broken error
	// TTL is negative for no expiry.
	TTL time.Duration
}

// Encode returns the stored bytes. No two results are equal, so a digest names one write.
func (r *Record) Encode(compression Compression) []byte {
	payload, compression := compress(compression, r.Payload)
	b := make([]byte, 0, 256) // on the stack, and enough for all but many tags
	b = append(append(b, magic...), version)
	b = binary.BigEndian.AppendUint64(b, 0)
	b = binary.BigEndian.AppendUint64(b, rand.Uint64())
	b = append(b, byte(compression), byte(r.Kind))
	for _, d := range [...]time.Duration{r.Lifetime, r.Windows.WhileRevalidate, r.Windows.IfError, r.Windows.Keep} {
		b = wire.AppendDuration(b, d)
	}
	tags := r.Tags
	if len(tags) > 0 && r.Stamp.Spares != "" {
		tags = append(slices.Clip(tags), sparesTag(b)+r.Stamp.Spares)
	}
	b = wire.AppendStrings(b, tags)
	if len(r.Tags) > 0 {
		b = protowire.AppendVarint(protowire.AppendString(b, r.Stamp.Epoch), r.Stamp.Clock)
	}
	return slices.Concat(b, payload)
}

func sparesTag(stored []byte) string { return "\xff" + string(stored[fixedSize-8:fixedSize]) }

// MarkOf returns the mark of the Redis server that took stored bytes, or "" if they have none.
func MarkOf(stored []byte) string {
	const start = len(magic) + 1
	if len(stored) < fixedSize || !bytes.HasPrefix(stored, []byte(magic)) || stored[start] == 0 {
		return ""
	}
	return string(stored[start : start+8])
}

// Decode reads stored bytes, whose payload may take up to limit bytes once decompressed.
// Bytes without the magic were written by another program, and are the payload as they stand.
func Decode(stored []byte, limit int) (*Record, error) {
	if !bytes.HasPrefix(stored, []byte(magic)) {
		payload, err := decompress(None, stored, limit)
		return &Record{Payload: payload}, err
	}
	if len(stored) < fixedSize+2 {
		return nil, wire.ErrMalformed
	}
	if found := stored[len(magic)]; found != version {
		return nil, fmt.Errorf("format version %d is not known to this release, which reads %d", found, version)
	}
	r := &Record{Kind: Kind(stored[fixedSize+1])}
	in := wire.Reader{Rest: stored[fixedSize+2:]}
	r.Lifetime = in.Duration()
	r.Windows = Windows{WhileRevalidate: in.Duration(), IfError: in.Duration(), Keep: in.Duration()}
	if r.Tags = in.Texts(); len(r.Tags) > 0 {
		r.Stamp = Stamp{Epoch: in.Text(), Clock: in.Uint()}
	}
	if last := len(r.Tags) - 1; last > 0 && strings.HasPrefix(r.Tags[last], sparesTag(stored)) {
		r.Tags, r.Stamp.Spares = r.Tags[:last:last], r.Tags[last][len(sparesTag(stored)):]
	}
	if in.Err != nil || r.Kind > NotFound {
		return nil, wire.ErrMalformed
	}
	var err error
	r.Payload, err = decompress(Compression(stored[fixedSize]), in.Rest, limit)
	return r, err
}
