package channel

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// trackingChannel is where Redis sends a RESP2 subscriber the keys that it tracks.
const trackingChannel = "__redis__:invalidate"

// Tracking joins Redis's own announcements to the channel. They come through the subscription, so
// what holds for messages holds for them: an unbroken subscription has missed none.
type Tracking struct {
	// Client makes connections that speak RESP2, and track all keys for themselves in broadcast mode.
	Client redis.UniversalClient
	// Changed is called in channel order, and may keep keys.
	Changed func(keys []string)
	// AllChanged follows the Receiver's Gap, which a flush is too.
	AllChanged func()
	// Keys, unless nil, hears of the changes in place of the subscription, whose connections then track nothing.
	Keys KeyTracker
	// Sharded stands for that of the Options.
	Sharded bool
}

func (o *Options) sharded() bool { return o.Sharded || o.Tracking != nil && o.Tracking.Sharded }

// PublishCommand is the one that reaches the channel's subscribers.
func (o *Options) PublishCommand() string {
	if o.sharded() {
		return "SPUBLISH"
	}
	return "PUBLISH"
}

// isFlush goes by the text, since go-redis has no other form for the null that announces a flush.
// If that text changes, the subscription is made anew, which also clears memory.
func isFlush(err error) bool {
	return err != nil && strings.HasSuffix(err.Error(), "unsupported pubsub message payload: <nil>")
}

// routeTracked keeps a message from overtaking a change that came before it. Redis delivers a message
// at once, but lists the changed keys only at the end of its turn. So messages wait for the next
// list. One always comes, because each script of the channel changes the key of the subscribers.
func (s *subscription) routeTracked(m *redis.Message) {
	switch {
	case m.Channel != trackingChannel && m.Channel != s.Name && isAnswer(m.Payload):
		s.route(m)
	case m.Channel != trackingChannel:
		s.held = append(s.held, m)
	case m.PayloadSlice != nil: // and so not a client's PUBLISH
		if keys := slices.DeleteFunc(m.PayloadSlice, s.isOwnKey); len(keys) > 0 {
			s.Tracking.Changed(keys)
		}
		for _, held := range s.held {
			s.route(held)
		}
		s.held = nil
	}
}

// isOwnKey leaves the names that start with the channel's and a # to the replicas.
func (c *Channel) isOwnKey(key string) bool {
	rest, found := strings.CutPrefix(key, c.Name)
	return found && strings.HasPrefix(rest, "#")
}

// Barrier returns once this replica has heard of every change that Redis made before the call, and reports whether
// it has. With others, it also waits until the subscribers have heard, and have dropped the keys.
func (c *Channel) Barrier(ctx context.Context, others bool, keys []string) (heard bool, err error) {
	defer c.count(c.Clock.Now())
	d := c.deliveries.open(nil)
	defer c.deliveries.close(d)
	var from audience
	if others {
		message := Message{Op: DropKeys, Names: keys}
		c.address(&message, d.sequence, true, false)
		from, err = c.send(ctx, shard.Required, &message, c.RunAtOnce)
	} else {
		note := protowire.AppendVarint([]byte{echoMarker}, d.sequence)
		call := c.call(c.scripts.publish, c.inbox(c.ID), note, RegistrationTTL.Milliseconds(), 0)
		err = c.Shards.Run(ctx, shard.Required, call)[0].Err()
	}
	if err != nil {
		return false, unconfirmed(err)
	}
	c.deliveries.notePublished(d, c.Clock.Now())
	if err = c.await(ctx, d, &from, c.Status().Connected); errors.Is(err, errNoEcho) {
		return false, nil
	}
	return c.deliveries.isHeard(d), errs.Unavailable("channel", err)
}
