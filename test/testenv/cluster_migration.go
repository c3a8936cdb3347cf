package testenv

import (
	"context"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Migration is a slot on its way, key by key, from one shard to the next.
type Migration struct {
	// From and To are shards.
	From, To int

	cluster *Cluster
	slot    int
}

// Migrate moves the slot of a key to the next shard, the way a resharding does.
func (c *Cluster) Migrate(t T, key string) {
	t.Helper()
	c.BeginMigration(t, key).Finish(t)
}

// BeginMigration opens the slot of a key, and moves nothing yet. Until Finish, the old master answers
// ASK for each key of the slot that it does not have.
func (c *Cluster) BeginMigration(t T, key string) *Migration {
	t.Helper()
	ctx, m := context.Background(), c.planMigration(t, key)
	from, to := c.Servers[m.From], c.Servers[m.To]
	must(t, c.admins[to].Do(ctx, "CLUSTER", "SETSLOT", m.slot, "IMPORTING", c.id(t, from)))
	must(t, c.admins[from].Do(ctx, "CLUSTER", "SETSLOT", m.slot, "MIGRATING", c.id(t, to)))
	return m
}

func (c *Cluster) planMigration(t T, key string) *Migration {
	from := c.ShardOf(t, key)
	return &Migration{From: from, To: (from + 1) % len(c.Servers), cluster: c, slot: c.Slot(t, key)}
}

// Move takes some of the slot's keys to the new master.
func (m *Migration) Move(t T, keys ...string) {
	t.Helper()
	c := m.cluster
	args := []any{"MIGRATE", loopback, Port(c.Servers[m.To].Addr), "", 0, Patience.Milliseconds()}
	if c.password != "" {
		args = append(args, "AUTH", c.password)
	}
	args = append(args, "KEYS")
	for _, key := range keys {
		args = append(args, key)
	}
	must(t, c.admins[c.Servers[m.From]].Do(context.Background(), args...))
}

// Finish moves the remaining keys, and returns when all nodes know the slot's new master.
func (m *Migration) Finish(t T) {
	t.Helper()
	ctx, c := context.Background(), m.cluster
	for {
		keys := c.admins[c.Servers[m.From]].ClusterGetKeysInSlot(ctx, m.slot, 100)
		must(t, keys)
		if len(keys.Val()) == 0 {
			break
		}
		m.Move(t, keys.Val()...)
	}
	id := c.id(t, c.Servers[m.To])
	for i := range c.Servers { // the new master first, then the old one
		if server := c.Servers[(m.To+len(c.Servers)-i)%len(c.Servers)]; server.command != nil {
			must(t, c.admins[server].Do(ctx, "CLUSTER", "SETSLOT", m.slot, "NODE", id))
		}
	}
	m.awaitEnd(t)
}

func (m *Migration) awaitEnd(t T) {
	t.Helper()
	port := Port(m.cluster.Servers[m.To].Addr)
	m.cluster.awaitAll(t, "all nodes to know a slot's new master", func(node *redis.Client) bool {
		return ownerOf(node, m.slot) == port
	})
}

// MigrateAtomically moves the slot of a key to the next shard in one step, as Valkey 9 and Redis 8.4 can.
// On an older server it is Migrate, and returns false.
func (c *Cluster) MigrateAtomically(t T, key string) bool {
	t.Helper()
	ctx, m := context.Background(), c.planMigration(t, key)
	from, to := c.Servers[m.From], c.Servers[m.To]
	help, err := c.admins[from].Do(ctx, "CLUSTER", "HELP").StringSlice()
	OK(t, err)
	var begin func() *redis.Cmd
	switch subcommands := strings.Join(help, "\n"); {
	case strings.Contains(subcommands, "\nMIGRATESLOTS "):
		begin = func() *redis.Cmd {
			return c.admins[from].Do(ctx, "CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", m.slot, m.slot, "NODE", c.id(t, to))
		}
	case strings.Contains(subcommands, "\nMIGRATION "):
		begin = func() *redis.Cmd { return c.admins[to].Do(ctx, "CLUSTER", "MIGRATION", "IMPORT", m.slot, m.slot) }
	default:
		c.Migrate(t, key)
		return false
	}
	// A server refuses while it cleans up after an earlier migration.
	Eventually(t, "a migration to begin", func() bool { return begin().Err() == nil })
	m.awaitEnd(t)
	return true
}
