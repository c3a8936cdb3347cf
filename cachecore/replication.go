package cachecore

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/batch"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/record"
)

// maxCarried keeps messages well below the 8 MiB at which Redis may drop a slow subscriber.
const maxCarried = 256 << 10

const keysPerAnnouncement = 512

// The channel sends whole milliseconds, and none means no expiry.
const minTTLOnChannel = time.Millisecond

func (c *Cache[V]) sends() bool {
	return c.options.Channel.Client != nil && c.options.Channel.Role != ReceiveOnly
}

func (c *Cache[V]) receives() bool { return c.channel != nil && c.channel.Receive }

func (c *Cache[V]) joinChannel() {
	o := c.options.Channel
	if o.Client == nil {
		return
	}
	c.channel = channel.New(channel.Options{
		Client: o.Client, Name: o.Name, Receive: o.Role != SendOnly, Acknowledged: !o.Eventual,
		MaxStaleness: o.MaxStaleness, Now: c.now, OnMessage: c.receive, OnGap: c.dropAll,
		OnError: func(err error) { c.options.OnError(unavailable("channel", err)) },
	})
	c.announcements = batch.New(batch.MinLanes, keysPerAnnouncement, func(keys []string) error {
		return c.publish(c.life, channel.Message{Op: channel.DropKeys, Names: keys}, nil)
	})
	c.channel.Join()
}

// announce tells the other replicas of something that has been done here.
func (c *Cache[V]) announce(ctx context.Context, m channel.Message) error {
	if !c.sends() || m.Op != channel.DropKeys || len(m.Names) > 1 {
		return c.publish(ctx, m, nil)
	}
	// Concurrent writes share a message, and so its delivery to each replica and each answer.
	shared, _ := c.announcements.Add(m.Names[0])
	select {
	case <-shared.Done:
		return shared.Result
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// broadcast applies m in a cache with no Redis level. There only the channel can put concurrent
// writes in one order, so this replica applies its own where the others do: when it arrives.
func (c *Cache[V]) broadcast(ctx context.Context, m channel.Message, apply func()) error {
	if !c.sends() || !c.receives() {
		apply()
		return c.announce(ctx, m)
	}
	err := c.publish(ctx, m, apply)
	if err != nil && m.Op <= channel.Put {
		_ = c.drop(ctx, m, nil) // memory alone cannot fail
	}
	return err
}

func (c *Cache[V]) publish(ctx context.Context, m channel.Message, inOrder func()) error {
	if !c.sends() {
		return nil
	}
	m.Group, m.Handled = c.options.Channel.Group, c.sharedNames
	began := c.now()
	err := c.channel.Publish(ctx, m, inOrder)
	c.counters.messages.Inc()
	c.counters.messageWait.Add(int64(c.now() - began))
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return unavailable("channel", err)
}

func (c *Cache[V]) carrying(op channel.Op, key string, e entry[V], r *record.Record) channel.Message {
	m := channel.Message{Op: op, Names: []string{key}}
	if r != nil && len(r.Payload) <= maxCarried {
		m.Record = r.Encode(record.None)
		if ttl := e.heldFor(c.now()); ttl > 0 {
			m.TTL = max(ttl, minTTLOnChannel)
		}
	}
	return m
}

// carried returns the entry in a message, or nil.
func (c *Cache[V]) carried(m channel.Message) *entry[V] {
	if len(m.Record) == 0 {
		return nil
	}
	if m.TTL == 0 {
		m.TTL = -1
	}
	var e entry[V]
	r, err := record.Decode(m.Record, c.options.MaxValueSize)
	if err == nil {
		e, err = c.decode(r, c.now(), m.TTL)
	}
	if err != nil {
		c.options.OnError(fmt.Errorf("%w: channel: %w", ErrDecode, err))
		return nil
	}
	return &e
}

// receive applies another replica's message.
func (c *Cache[V]) receive(ctx context.Context, m channel.Message) error {
	fellow := len(c.shared) == 0 && m.Group == c.options.Channel.Group
	switch {
	case m.Op > channel.Put:
		if fellow {
			c.applyLease(m, c.carried(m))
		}
		return nil
	case m.Op == channel.Put && fellow:
		if e := c.carried(m); e != nil {
			c.put(m.Names[0], *e)
			return nil
		}
	}
	// The levels that the sender has not changed are ours to clear, and with them all nearer ones.
	levels := c.shared
	for len(levels) > 0 && slices.Contains(m.Handled, levels[len(levels)-1].name) {
		levels = levels[:len(levels)-1]
	}
	return c.drop(ctx, m, levels)
}
