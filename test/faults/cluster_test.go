//go:build faults

package faults

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

var clusterFaults = []fault{
	{"Cluster slot migration", migrate, true},
	{"a shard dead", killShard(false), true},
	{"the channel's shard dead", killShard(true), true},
}

func migrate(f *fleet, _ *replica, _ time.Duration) {
	for _, key := range []string{prefix + ":k0", prefix + ":k1", prefix + "#tags", channel} {
		f.cluster.Migrate(f, key)
	}
}

// killShard checks that the other shards go on serving: a replica must find there what only Redis has.
func killShard(withChannel bool) injector {
	return func(f *fleet, victim *replica, lasting time.Duration) {
		f.clearing.Lock()
		defer f.clearing.Unlock()
		for _, server := range f.servers {
			testenv.OK(f, server.Client(f).ConfigSet(ctx, "cluster-require-full-coverage", "no").Err())
		}
		suits := func(server *testenv.Redis) bool { return f.owns(server, channel) == withChannel }
		shard := f.servers[slices.IndexFunc(f.servers, suits)]
		lost, kept := f.storeOnEachSide(f.others(victim)[0], shard)

		shard.Kill()
		over := time.After(lasting)
		for _, key := range kept {
			testenv.OK(f, f.on(victim).read(lost[:4], victim.get)) // enough to open a breaker
			testenv.OK(f, f.on(victim).read([]string{key}, func(keys []string) ([]string, error) {
				values, err := victim.get(keys)
				if slices.Contains(values, "") {
					f.report(healthyShardLost, "%s on %s", key, victim.name)
				}
				return values, err
			}))
		}
		<-over
		shard.Start()
		f.awaitShard(shard, lost[0])
	}
}

// owns reports whether a server has the slot of a key. Any other redirects.
func (f *fleet) owns(server *testenv.Redis, key string) (owns bool) {
	testenv.Scoped(f, func(t testenv.T) { owns = server.Client(t).Exists(ctx, key).Err() == nil })
	return owns
}

// storeOnEachSide writes new keys until the shard has ten, and so have the others.
func (f *fleet) storeOnEachSide(writer *replica, shard *testenv.Redis) (on, off []string) {
	const wanted = 10
	for stem, i := f.unused("shard"), 0; len(on) < wanted || len(off) < wanted; i++ {
		key, side := fmt.Sprint(stem, i), &off
		if f.owns(shard, prefix+":"+key) {
			side = &on
		}
		if len(*side) < wanted {
			testenv.OK(f, f.on(writer).write([]string{key}, writer.set))
			*side = append(*side, key)
		}
	}
	return on, off
}

// awaitShard returns when every replica writes to a shard again.
func (f *fleet) awaitShard(shard *testenv.Redis, key string) {
	admin := shard.Client(f)
	testenv.Eventually(f, "the shard to join", func() bool {
		return strings.Contains(admin.ClusterInfo(ctx).Val(), "cluster_state:ok")
	})
	for _, r := range f.replicas {
		testenv.Eventually(f, r.name+" to use the shard", func() bool {
			return f.on(r).write([]string{key}, r.set) == nil
		})
	}
}
