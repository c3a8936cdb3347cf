package channel

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

// Telling is a message that follows a write. A subscriber answers once it has dropped the names, and with partial,
// once it has caught up with all that Redis has changed.
type Telling struct {
	channel  *Channel
	delivery *delivery
	message  Message
	// holders are the only subscribers that must answer, unless it is nil.
	holders []string
}

// Prepare returns a Telling that has not been published, which the caller must Close.
func (c *Channel) Prepare(names []string, partial bool, holders []string) *Telling {
	t := &Telling{c, c.deliveries.open(nil), Message{Op: DropKeys, Names: names}, holders}
	c.address(&t.message, t.delivery.sequence, true, false)
	t.message.flags |= tellsOfWrite
	if !partial {
		t.message.flags |= namesAll
	}
	return t
}

// Close stops the wait for answers.
func (t *Telling) Close() { t.channel.deliveries.close(t.delivery) }

// ForInboxes returns where to publish what. That costs Redis no script, and the other subscribers nothing.
func (t *Telling) ForInboxes() (inboxes []string, payload []byte) {
	for _, id := range t.holders {
		inboxes = append(inboxes, t.channel.inbox(id))
	}
	return inboxes, t.message.encode()
}

// Await follows the publishing to the inboxes, which may have failed.
func (t *Telling) Await(ctx context.Context) error {
	defer t.channel.count(t.channel.Clock.Now())
	return t.await(ctx)
}

// Publish sends the message, and returns once the holders have answered.
func (t *Telling) Publish(ctx context.Context) error {
	defer t.channel.count(t.channel.Clock.Now())
	if t.holders == nil {
		return t.publishToAll(ctx)
	}
	sending, cancel := context.WithTimeout(ctx, CommandTimeout)
	defer cancel()
	inboxes, payload := t.ForInboxes()
	pipe := t.channel.Shards.Client.Pipeline()
	for _, inbox := range inboxes {
		pipe.Do(sending, t.channel.PublishCommand(), inbox, payload)
	}
	if _, err := pipe.Exec(sending); err != nil && sending.Err() != nil {
		return unconfirmed(err)
	}
	return t.await(ctx)
}

// await turns to the channel if an answer is late. Only its script can tell for how long that must be waited for.
func (t *Telling) await(ctx context.Context) error {
	from := audience{subscribers: make(map[string]time.Duration, len(t.holders)), receivers: -1}
	for _, id := range t.holders {
		from.subscribers[id] = clock.Never
	}
	waiting, cancel := context.WithTimeout(ctx, firstRepeat)
	defer cancel()
	if t.channel.await(waiting, t.delivery, &from, false) == nil {
		return nil
	}
	return t.publishToAll(ctx)
}

// publishToAll repeats the message, or a writer would wait out a registration whenever one is lost, as in a failover.
func (t *Telling) publishToAll(ctx context.Context) error {
	c := t.channel
	from, err := c.send(ctx, shard.Required, &t.message, c.RunAtOnce)
	if err != nil {
		return unconfirmed(err)
	}
	maps.DeleteFunc(from.subscribers, func(id string, _ time.Duration) bool {
		return t.holders != nil && isKeyed(id) && !slices.Contains(t.holders, id)
	})
	// An earlier release answers on a new subscription before it has dropped what the last one left.
	owedByEarlier := func(id string) bool { return !isKeyed(id) && !c.deliveries.answered(t.delivery, id) }
	for pause := firstRepeat; ; pause *= 2 {
		attempt, cancel := context.WithTimeout(ctx, pause)
		err := c.await(attempt, t.delivery, &from, false)
		cancel()
		if ctx.Err() != nil || !errors.Is(err, context.DeadlineExceeded) {
			return errs.Unavailable("channel", err)
		}
		if !slices.ContainsFunc(slices.Collect(maps.Keys(from.subscribers)), owedByEarlier) {
			_, _ = c.send(ctx, shard.Required, &t.message, c.RunAtOnce) // the wait ends by itself otherwise
		}
	}
}

func unconfirmed(cause error) error {
	return errs.Unavailable("channel", fmt.Errorf("%w: %w", ErrUnconfirmed, cause))
}
