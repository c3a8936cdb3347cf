package native

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// messageBatch bounds what is read ahead of a client. Redis holds the rest, up to its own limit for a subscriber.
const messageBatch = 128 << 10

// batch is what has arrived on a subscriber's link.
type batch struct {
	replies []wire.Reply
	// open, unless nil, is a last message whose payload is still to be read from the link.
	open *wire.Reply
}

// subscriber is a link that carries one client's subscriptions. It always speaks RESP3.
type subscriber struct {
	*subscriptions
	link *upstream.Link
	// isFirst is set for the server that has the plain subscriptions. Of those, the others have only keyspace events.
	isFirst bool
	// batches is closed when the link has failed.
	batches chan batch
	// written follows each batch. Until then the link's input is the session's.
	written chan struct{}
	stop    context.CancelFunc
	// marker follows each command in a PING, since the number of its replies is not known.
	marker  string
	awaited bool
	// Redis counts channels and patterns together, and shard channels apart.
	channels, shards int64
}

func notWhileSubscribed(name string) wire.Reply {
	return wire.Failure("ERR Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET "+
		"are allowed in this context", name)
}

// run sends a command and writes its replies.
func (s *subscriber) run(args [][]byte) {
	s.link.Send(args)
	s.link.SendWords("PING", s.marker)
	s.link.Flush()
	for s.awaited = true; s.awaited && !s.Closing; {
		next, alive := <-s.batches
		s.write(next, alive)
	}
}

// poll writes a batch, if one has arrived.
func (s *subscriber) poll() {
	select {
	case next, alive := <-s.batches:
		s.write(next, alive)
	default:
	}
}

// startSubscriber returns a subscriber, which the caller must close.
func startSubscriber(c *subscriptions, server *upstream.Server, isFirst bool) (*subscriber, error) {
	link, err := server.Borrow(c.Ctx, upstream.State{Protocol: 3})
	if err != nil {
		return nil, err
	}
	if err := link.Pin(); err != nil {
		link.Release()
		return nil, err
	}
	ctx, stop := context.WithCancel(c.Ctx)
	link.Patient = true
	s := &subscriber{
		subscriptions: c, link: link, isFirst: isFirst, stop: stop, marker: rand.Text(),
		batches: make(chan batch, 1), written: make(chan struct{}, 1),
	}
	go s.readMessages(ctx)
	return s, nil
}

func (s *subscriber) close() {
	s.stop()
	s.link.Break()
	for range s.batches {
		continue
	}
	s.link.Release()
}

// readMessages runs beside the session, and touches none of its state.
func (s *subscriber) readMessages(ctx context.Context) {
	defer s.alert()
	defer close(s.batches)
	sending := s.Budget.Sending()
	defer sending.Release()
	for !s.link.Broken() {
		next, hasMessage := s.readBatch(&sending)
		// A message often says that a key has changed, and its reader goes on to read that key.
		if hasMessage {
			s.servers.catchUp(ctx)
		}
		s.batches <- next // the one before has been taken
		s.alert()
		select {
		case <-s.written:
			sending.Release()
		case <-ctx.Done():
			return
		}
	}
}

// readBatch leaves the link broken if it fails.
func (s *subscriber) readBatch(sending *intake.Sending) (b batch, hasMessage bool) {
	const overhead, longestKey = 256, 8 << 10
	var size int64
	fits := func(payload int64) bool {
		size += payload
		if size <= messageBatch && sending.TryGrow(payload+overhead) {
			return true
		}
		size = messageBatch
		return payload <= longestKey // the event of a key has to be read, to see whether that is the channel's
	}
	for b.open == nil && (size == 0 || size < messageBatch && s.link.In.Buffered() > 0) {
		reply, open, err := s.link.ReceivePush(fits)
		if err != nil {
			break
		}
		size += overhead
		switch last := len(reply.Items) - 1; {
		case isMessage(reply) && (s.isAboutChannel(reply.Items[last-1], reply.Items[last]) || s.isSecondCopy(reply)):
			if open {
				_, _ = wire.CopyReply(io.Discard, s.link.In) // the next read has the error
			}
			continue
		case open:
			b.open = new(reply)
		default:
			b.replies = append(b.replies, reply)
		}
		hasMessage = hasMessage || isMessage(reply)
	}
	return b, hasMessage
}

// isAboutChannel is true of the channel's own messages, which a pattern can match, and of the events of its keys.
func (s *subscriber) isAboutChannel(channel, payload wire.Reply) bool {
	name, own := string(channel.Text), s.ownPrefix
	_, key, _ := strings.Cut(name, ":")
	return isOwnChannel(own, channel) || strings.HasPrefix(name, "__keyspace@") && strings.HasPrefix(key, own) ||
		strings.HasPrefix(name, "__keyevent@") && bytes.HasPrefix(payload.Text, []byte(own))
}

// isSecondCopy is true of a message that a Cluster has also taken to the first server.
func (s *subscriber) isSecondCopy(message wire.Reply) bool {
	channel := message.Items[len(message.Items)-2].Text
	return !s.isFirst && string(message.Items[0].Text) != "smessage" && !bytes.HasPrefix(channel, []byte(eventPrefix))
}

func isMessage(r wire.Reply) bool {
	return r.Kind == '>' && len(r.Items) >= 3 && strings.HasSuffix(string(r.Items[0].Text), "message")
}

// write closes a client whose subscriptions are lost, so that it subscribes again.
func (s *subscriber) write(next batch, alive bool) {
	if !alive {
		s.Closing = true
		return
	}
	for _, reply := range next.replies {
		switch {
		case reply.Kind == '$' && string(reply.Text) == s.marker:
			s.awaited = false
			continue
		case shards.IsRedirect(reply.Err()):
			s.Closing = true
			continue
		case isMessage(reply) || len(reply.Items) != 3:
		case string(reply.Items[0].Text) == "ssubscribe" || string(reply.Items[0].Text) == "sunsubscribe":
			if !s.awaited { // its slot has moved
				s.Closing = true
				continue
			}
			s.shards = reply.Items[2].Number
			reply.Items[2].Number = s.shardChannels()
		default:
			s.channels = reply.Items[2].Number
			if !s.isFirst {
				continue
			}
		}
		s.Reply(reply)
	}
	if next.open != nil && next.open.WriteOpen(s.Out, s.Protocol, s.link.In) != nil {
		s.link.Break()
		s.CutOff()
	}
	s.written <- struct{}{}
}
