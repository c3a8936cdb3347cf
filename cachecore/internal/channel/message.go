package channel

import (
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/wire"
)

// A payload without the magic is a bare key from another program.
const (
	magic  = "\xffCM"
	header = magic + "\x01"
)

// Op is what a Message asks for. The numbers are sent.
type Op uint8

// The operations. Those from Put on are for a group with no Redis level, and concern one key.
const (
	DropKeys Op = iota
	DropTags
	DropAll
	leave
	Put
	Claim
	Renew
	Release
	Fill
)

// Message is one operation on the channel.
type Message struct {
	Op Op
	// Names are the keys or tags.
	Names []string
	// Group is the sender's. It is empty for a bare key.
	Group string
	// Handled names the Redis levels that the sender has changed already.
	Handled []string
	// Token is a lease's.
	Token string
	// Record is a carried entry, or empty if that is too large. It is held for TTL.
	Record []byte
	TTL    time.Duration

	sender   string
	sequence uint64
	flags    uint64
}

const (
	wantsAck = 1 << iota
	// senderApplies marks a message that its sender applies in channel order, like the others.
	senderApplies
)

func (m *Message) encode() []byte {
	b := wire.AppendString([]byte(header), m.sender)
	b = wire.AppendUint(wire.AppendUint(b, m.sequence), m.flags)
	b = wire.AppendStrings(wire.AppendUint(b, uint64(m.Op)), m.Names)
	b = wire.AppendStrings(wire.AppendString(b, m.Group), m.Handled)
	b = wire.AppendDuration(wire.AppendString(b, m.Token), m.TTL)
	return append(b, m.Record...)
}

// decode reports false for a message of ours that this release cannot read.
func decode(payload string) (Message, bool) {
	if !strings.HasPrefix(payload, magic) {
		return Message{Op: DropKeys, Names: []string{payload}}, true
	}
	body, known := strings.CutPrefix(payload, header)
	in := wire.Reader{Rest: []byte(body)}
	m := Message{sender: in.Text(), sequence: in.Uint(), flags: in.Uint()}
	op := in.Uint()
	m.Op, m.Names, m.Group, m.Handled = Op(op), in.Texts(), in.Text(), in.Texts()
	m.Token, m.TTL, m.Record = in.Text(), in.Duration(), in.Rest
	return m, known && in.Err == nil && op <= uint64(Fill) && (m.Op < Put || len(m.Names) == 1)
}
