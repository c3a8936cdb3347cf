package channel

import (
	"context"
	"runtime"
	"strings"

	"github.com/cachetier/cachetier/cachecore/internal/wire"
)

const (
	ackMarker = "a"
	ackBatch  = 4096
)

type ack struct {
	to       string
	sequence uint64
	failed   bool
}

// sendAcks sends all acknowledgements that have piled up in one round trip, as one message to
// each writer: the sender's id, then for each a sequence number doubled, plus one if it failed.
func (c *Channel) sendAcks(ctx context.Context) {
	for {
		batches := map[string][]byte{}
		add := func(a ack) {
			if batches[a.to] == nil {
				batches[a.to] = wire.AppendString([]byte(ackMarker), c.id)
			}
			n := a.sequence << 1
			if a.failed {
				n++
			}
			batches[a.to] = wire.AppendUint(batches[a.to], n)
		}
		select {
		case <-ctx.Done():
			return
		case a := <-c.acks:
			add(a)
		}
		runtime.Gosched() // lets the subscription apply the messages that it has read already
		for range len(c.acks) {
			add(<-c.acks)
		}
		c.publishAcks(ctx, batches)
	}
}

func (c *Channel) publishAcks(ctx context.Context, batches map[string][]byte) {
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	pipe := c.Client.Pipeline()
	for writer, batch := range batches {
		pipe.Publish(ctx, c.inbox(writer), batch)
	}
	// A lost acknowledgement only makes its writer wait out the membership.
	_, _ = pipe.Exec(ctx)
}

func (c *Channel) receiveAcks(payload string) {
	body, isAck := strings.CutPrefix(payload, ackMarker)
	if !isAck {
		return
	}
	in := wire.Reader{Rest: []byte(body)}
	member := in.Text()
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(in.Rest) > 0 {
		n := in.Uint()
		if d := c.pending[n>>1]; d != nil {
			d.acked[member], d.failed = true, d.failed || n&1 == 1
			d.notify()
		}
	}
}
