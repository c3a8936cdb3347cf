//go:build faults

package faults

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

var (
	// clusterFaults suit both keyspaces. A slot of plain keys that moves is no excuse for a stale read.
	clusterFaults = []fault{
		{name: "slots migrated", inject: migrate(hotSlots, false)},
		{name: "slots migrated atomically", inject: migrate(hotSlots, true)},
		{name: "a slot half migrated", inject: migrateSlowly},
		{"the tier's own slots migrated", migrate(ownSlots, false), true},
		{"the tier's own slots migrated atomically", migrate(ownSlots, true), true},
		{"a master killed", failShardOver, true},
		{"a master frozen", freezeShard, true},
	}
	// deadShards have no failover, and come back empty.
	deadShards = []fault{
		{"the ledger's shard dead", killShard(prefix + "#tags"), true},
		{"the channel's shard dead", killShard(channel), true},
	}
)

// startCluster lets a replica take over only when a fault wants that, however starved the machine is.
func (f *fleet) startCluster() {
	f.cluster = testenv.StartClusterWithReplicas(f,
		"--cluster-replica-no-failover", "yes", "--cluster-node-timeout", "3000")
	f.servers = f.cluster.Servers
	f.level = fmt.Sprintf("{external: {mode: Cluster, addresses: ['%s']}}", strings.Join(f.cluster.Addrs(), "', '"))
}

// inRedis is the name that a key has there.
func (f *fleet) inRedis(key string) string {
	if f.native {
		return key
	}
	return prefix + ":" + key
}

func hotSlots(f *fleet) []string {
	return []string{f.inRedis("k0"), f.inRedis("k1"), f.inRedis(batchKeys[0])}
}

// ownSlots are those where either keyspace keeps a channel or a ledger. The ledger goes all the way round,
// since tags do not outlive a shard that has two of its three copies.
func ownSlots(*fleet) []string {
	const ledger = prefix + "#tags"
	return []string{ledger, ledger, ledger, channel, cachecore.SlotTag(0), cachecore.SlotTag(4096)}
}

// letMoveSettle counts a move as a fault until every Native pod has seen it, since it can end a shard's leases.
func (f *fleet) letMoveSettle() {
	const settling = 2500 * time.Millisecond
	if f.native {
		time.Sleep(settling)
	}
}

func migrate(keys func(*fleet) []string, atomically bool) injector {
	return func(f *fleet, _ *replica, _ time.Duration) {
		f.clearing.Lock() // a flush cancels an atomic migration
		defer f.clearing.Unlock()
		for _, key := range keys(f) {
			if atomically {
				f.cluster.MigrateAtomically(f, key)
			} else {
				f.cluster.Migrate(f, key)
			}
		}
		f.letMoveSettle()
	}
}

// migrateSlowly leaves a slot's keys on both sides, where clients meet ASK and TRYAGAIN.
func migrateSlowly(f *fleet, _ *replica, lasting time.Duration) {
	hot, batch := f.inRedis("k0"), f.inRedis(batchKeys[slotSize])
	for _, key := range []string{hot, batch} {
		migration := f.cluster.BeginMigration(f, key)
		migration.Move(f, key)
		time.Sleep(lasting / 2)
		migration.Finish(f)
	}
	f.letMoveSettle()
}

// failShardOver lets a Native tier's replica catch up first, since Redis itself would lose the last writes.
func failShardOver(f *fleet, _ *replica, _ time.Duration) {
	shard := f.cluster.ShardOf(f, f.inRedis("k0"))
	heir := f.cluster.Replicas[shard].Client(f)
	testenv.OK(f, heir.ConfigSet(ctx, "cluster-replica-no-failover", "no").Err())
	if f.native {
		testenv.OK(f, f.servers[shard].Client(f).Do(ctx, "CLIENT", "PAUSE", testenv.Patience.Milliseconds(), "WRITE").Err())
		f.cluster.AwaitCopy(f, shard)
	}
	f.cluster.Failover(f, shard)
	testenv.OK(f, heir.ConfigSet(ctx, "cluster-replica-no-failover", "yes").Err())
	f.cluster.Rejoin(f, shard)
	f.awaitShards()
}

func freezeShard(f *fleet, victim *replica, lasting time.Duration) {
	freeze(f, victim, lasting)
	f.awaitShards()
}

// killShard checks that the other shards go on serving: a replica must find there what only Redis has,
// and must be able to write and invalidate it.
func killShard(holding string) injector {
	return func(f *fleet, victim *replica, lasting time.Duration) {
		f.clearing.Lock()
		defer f.clearing.Unlock()
		shard := f.cluster.ShardOf(f, holding)
		lost, kept := f.storeOnEachSide(f.others(victim)[0], shard)

		f.servers[shard].Kill()
		over := time.After(lasting)
		c := f.on(victim)
		for _, key := range kept {
			testenv.OK(f, c.read(lost[:4], victim.get)) // enough to open a breaker
			testenv.OK(f, c.read([]string{key}, func(keys []string) ([]string, error) {
				values, err := victim.get(keys)
				if slices.Contains(values, "") {
					f.report(healthyShardLost, "%s on %s", key, victim.name)
				}
				return values, err
			}))
		}
		f.readEverywhere(kept)
		if err := c.write(kept[:1], victim.set); err != nil {
			f.report(needlessFailure, "a write on a healthy shard: %v", err)
		}
		if err := c.invalidate(kept[1:], victim.cache.(pod).removeTags); err != nil {
			f.report(needlessFailure, "an invalidation of tags: %v", err)
		}
		f.readEverywhere(kept)
		<-over
		f.servers[shard].Start()
		f.awaitShards()
	}
}

// storeOnEachSide writes new keys, each with its name as a tag, until the shard has ten and so have the others.
func (f *fleet) storeOnEachSide(writer *replica, shard int) (on, off []string) {
	const wanted = 10
	for stem, i := f.unused("shard"), 0; len(on) < wanted || len(off) < wanted; i++ {
		key, side := fmt.Sprint(stem, i), &off
		if f.cluster.ShardOf(f, f.inRedis(key)) == shard {
			side = &on
		}
		if len(*side) < wanted {
			testenv.OK(f, f.on(writer).write([]string{key}, writer.cache.(pod).setTagged))
			*side = append(*side, key)
		}
	}
	return on, off
}

// awaitShards returns when the Cluster is whole, and every replica writes to every shard again.
func (f *fleet) awaitShards() {
	f.cluster.AwaitHealth(f)
	defer f.letMoveSettle() // a new master, too, is news that reaches the pods one by one
	for shard := range f.servers {
		key := strings.TrimPrefix(f.cluster.KeyOn(f, shard, f.inRedis("probe")), f.inRedis(""))
		for _, r := range f.replicas {
			testenv.Eventually(f, r.name+" to use every shard", func() bool {
				return r.set([]string{key}, []string{"x"}) == nil
			})
		}
	}
}
