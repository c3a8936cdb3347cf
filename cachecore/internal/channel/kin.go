package channel

import (
	"context"

	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
)

// Kin are those subscribers that also hear each other elsewhere. The others are strangers to them.
type Kin struct {
	Name string
	// Belongs reports whether this replica is one of them.
	Belongs func() bool
	// Heard is called at each heartbeat, before the Receiver is.
	Heard func(hasStrangers bool)
}

func (k *Kin) belongs() bool { return k != nil && k.Belongs() }

func (k *Kin) key(channel string) string { return channel + "#kin" + slot.Tag(channel) + k.Name }

// Kin are registered in a second set too. A fifth argument of the heartbeat says whether this replica is one.
const (
	registerKin = `
redis.call('ZREMRANGEBYSCORE', KEYS[2], 0, now)
if ARGV[3] ~= '' then
  redis.call('ZADD', KEYS[2], ARGV[5] == '1' and now + ARGV[4] or 0, ARGV[3])
  redis.call('PEXPIRE', KEYS[2], 60000)
end`
	countKin = `
reply[4] = redis.call('ZCARD', KEYS[2])
return reply`
	leaveKin = `
redis.call('ZREM', KEYS[2], ARGV[1])`
)

// clearOfStrangers has a version that no release knows, so each clears its memory and leaves its other levels alone.
const clearOfStrangers = magic + "\x00"

// ClearStrangers has them empty their memory. It waits for none.
func (c *Channel) ClearStrangers(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, CommandTimeout)
	defer cancel()
	return c.Shards.Client.Publish(ctx, c.Name, clearOfStrangers).Err()
}

// InboxPattern returns the pattern for the inboxes of the replicas whose IDs match one.
func (c *Channel) InboxPattern(ids string) string { return shard.Literally(c.inbox("")) + ids }

// ApplyOverheard takes a message that has come by another way than the subscription, and does not answer it.
func (c *Channel) ApplyOverheard(payload string) {
	switch m, readable := decode(payload); {
	case payload == clearOfStrangers || m.sender == c.ID || m.Op == leave:
	case !readable:
		c.gap()
	case m.concerns(c.Shards.DB):
		c.Receiver.Apply(m)
	}
}
