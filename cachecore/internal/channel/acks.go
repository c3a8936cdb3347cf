package channel

import (
	"context"
	"strings"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/wire"
)

// A note to a writer's inbox is its marker, the subscriber's id, and then for each message its sequence
// number doubled, plus one if it failed. A release ignores a marker that it does not know.
const (
	appliedMarker = 'a'
	// busyMarker asks the writer to wait on: the subscriber is alive, and still at work on the message.
	busyMarker = 'b'
	// echoMarker is a replica's note to itself, which has only a sequence number.
	echoMarker = 'e'

	busyInterval = RegistrationTTL / 5
)

type ack struct {
	note
	sequence uint64
	failed   bool
}

type note struct {
	to     string
	marker byte
}

func (c *Channel) answer(m *Message, marker byte, failed bool) {
	c.acks.Add(struct{}{}, ack{note{m.sender, marker}, m.sequence, failed}, c.sendAcks)
}

// answerAfter keeps a writer waiting until the attempts have ended, however long that takes. Only its
// own, which may be nil, can fail it.
func (c *Channel) answerAfter(m *Message, attempts []*backlog.Attempt, own *backlog.Attempt) {
	if own != nil {
		attempts = append(attempts, own)
	}
	ticker := time.NewTicker(busyInterval)
	defer ticker.Stop()
	for len(attempts) > 0 {
		select {
		case <-attempts[0].Done:
			attempts = attempts[1:]
		case <-ticker.C:
			c.answer(m, busyMarker, false)
		case <-c.life.Context().Done():
			return
		}
	}
	c.answer(m, appliedMarker, own != nil && own.Err != nil)
}

// sendAcks sends all acknowledgements that have piled up in one round trip.
func (c *Channel) sendAcks(acks []ack) (done struct{}) {
	notes := map[note][]byte{}
	for _, a := range acks {
		if notes[a.note] == nil {
			notes[a.note] = protowire.AppendString([]byte{a.marker}, c.ID)
		}
		notes[a.note] = protowire.AppendVarint(notes[a.note], a.sequence<<1|protowire.EncodeBool(a.failed))
	}
	ctx, cancel := context.WithTimeout(c.life.Context(), CommandTimeout)
	defer cancel()
	pipe := c.Shards.Client.Pipeline()
	for n, payload := range notes {
		pipe.Do(ctx, c.PublishCommand(), c.inbox(n.to), payload)
	}
	// A lost acknowledgement only makes its writer wait out the registration.
	_, _ = pipe.Exec(ctx)
	return done
}

func isAnswer(note string) bool {
	return note != "" && (note[0] == appliedMarker || note[0] == busyMarker)
}

func (c *Channel) receiveNote(payload string) {
	if strings.HasPrefix(payload, string(echoMarker)) {
		in := wire.Reader{Rest: []byte(payload[1:])}
		c.deliveries.echo(&Message{sequence: in.Uint()})
	}
	if !isAnswer(payload) {
		return
	}
	in := wire.Reader{Rest: []byte(payload[1:])}
	for subscriber := in.Text(); len(in.Rest) > 0; {
		n := in.Uint()
		c.deliveries.update(n>>1, subscriber, func(d *delivery, a *answer) {
			switch {
			case subscriber == c.ID: // its own answer to a repeated message, which the echo has counted
			case payload[0] == busyMarker:
				a.busyUntil = c.Clock.Now() + RegistrationTTL
			default:
				a.acked, d.failed = true, d.failed || n&1 == 1
			}
		})
	}
}
