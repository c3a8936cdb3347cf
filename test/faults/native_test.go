//go:build faults

package faults

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

// The fields are hashes with one field, so their reads are kept as whole replies.
var hotFields = []string{"h0", "h1"}

// nativePod is a pod in keyspace Native. Its clients load pages themselves, under leases.
type nativePod struct {
	pod
	origin string
	// now is the fleet's clock, if the pod is to learn.
	now func() time.Duration
	// onCluster is set where a script must declare a key, which chooses its shard.
	onCluster bool
}

func (f *fleet) startNativePod(version testenv.Version, redisAddr string) nativePod {
	spec := "keyspace: Native, type: Composite, levels: [{memory: {}}, {redis: " + f.level + "}]"
	p := nativePod{origin: f.origin.URL, onCluster: f.cluster != nil}
	if f.learns {
		p.now = f.now
	} else if version == testenv.Current(f) { // a release has no such field, and holds every key
		spec += ", keys: {only: ['*']}"
	}
	p.pod = f.startPodOf(version, redisAddr, spec)
	return p
}

func (p nativePod) load(paths []string) (values []string, _ error) {
	for _, path := range paths {
		reply, err := p.resp.Do(ctx, "LEASE.GET", path).Slice()
		if err != nil {
			return values, err
		}
		value, hit := reply[0].(string)
		if !hit {
			value = testenv.Request(http.MethodGet, p.origin+path, "").Body
			p.resp.Do(ctx, "LEASE.SET", path, reply[1], value) // the lease may be lost
		}
		values = append(values, value)
	}
	return values, nil
}

func (p nativePod) getField(keys []string) ([]string, error) {
	fields, err := p.resp.HGetAll(ctx, keys[0]).Result()
	return []string{fields["f"]}, err
}

func (p nativePod) setField(keys, values []string) error {
	return p.resp.HSet(ctx, keys[0], "f", values[0]).Err()
}

// setInScript does not declare its key, if it can help it.
func (p nativePod) setInScript(keys, values []string) error {
	var declared []string
	if p.onCluster {
		declared = keys[:1]
	}
	return p.resp.Eval(ctx, "return redis.call('SET', ARGV[1], ARGV[2])", declared, keys[0], values[0]).Err()
}

func (p nativePod) setInTransaction(keys, values []string) error {
	_, err := p.resp.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
		for i, key := range keys {
			pipe.Set(ctx, key, values[i], time.Hour)
		}
		return nil
	})
	return err
}

func (p nativePod) flush([]string) error { return p.resp.FlushDB(ctx).Err() }

func (p nativePod) workload() []operation {
	if p.now != nil {
		return p.changingWorkload()
	}
	flushing := clearing(p.flush)
	flushing.choose = func(*client) []string { return slices.Concat(everyKey, hotFields) }
	return []operation{
		reading(200, oneOf(hotPages), p.load),
		reading(100, oneOf(hotKeys), p.getOverHTTP),
		reading(200, oneOf(hotKeys), p.getPipelined),
		reading(200, oneOf(hotFields), p.getField),
		reading(60, runOf(32, batchKeys), p.get),
		reading(60, slotOf(batchKeys), p.get),
		reading(120, runOf(32, batchKeys), p.getPipelined),
		reading(3, oneOf(largeKeys), p.get),
		reading(3, oneOf(largePages), p.load),

		writing(8, oneOf(hotKeys), p.setOverHTTP),
		writing(8, oneOf(hotKeys), p.set),
		writing(8, oneOf(hotKeys), p.setInScript),
		writing(16, oneOf(hotFields), p.setField),
		writing(10, slotOf(batchKeys), p.set),
		writing(10, slotOf(batchKeys), p.setInTransaction),
		writing(6, runOf(8, batchKeys), p.setPipelined),
		writing(2, oneOf(largeKeys), p.set),
		{weight: 8, changes: true, choose: oneOf(hotKeys), run: p.setAndRead},
		invalidating(8, oneOf(hotKeys, hotPages), p.removeOverHTTP),
		invalidating(24, oneOf(hotKeys, hotFields, hotPages), p.remove),
		invalidating(2, runOf(6, batchKeys), p.remove),
		invalidating(1, oneOf(largePages), p.remove),
		flushing,
	}
}

var directBurst = fault{name: "a burst of direct writes", inject: func(f *fleet, victim *replica, _ time.Duration) {
	f.clearing.Lock() // a flush would hide the keys that were missed
	defer f.clearing.Unlock()
	keys := names(burstSize, func(i int) string { return fmt.Sprint("burst", i) })
	f.inBatches(keys, func(batch []string) error { return f.on(victim).write(batch, victim.set) })
	f.readEverywhere(keys)
	victim.link.Delay(time.Millisecond)
	testenv.OK(f, f.on(victim).write(keys, f.setDirectly))
	victim.link.Delay(0)
	f.readEverywhere(keys)
	testenv.OK(f, f.on(victim).invalidate(keys, victim.remove))
}}

// setDirectly returns when every pod must have heard, which is once a later script through one of them has returned.
func (f *fleet) setDirectly(keys, values []string) error {
	_, err := f.servers[0].Client(f).Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for i, key := range keys {
			pipe.Set(ctx, key, values[i], 0)
		}
		return nil
	})
	return errors.Join(err, f.replicas[0].cache.(nativePod).setInScript([]string{"probe"}, []string{"x"}))
}

// failoverOfKeys first lets the replica catch up, since Redis itself would lose the last writes, and stops writes to
// the old master. What is checked is that no pod goes on with copies from that.
var failoverOfKeys = fault{"Sentinel failover", func(f *fleet, _ *replica, _ time.Duration) {
	old := f.sentinel.Servers[0].Client(f)
	testenv.OK(f, old.ConfigSet(ctx, "min-replicas-to-write", "9").Err())
	f.sentinel.AwaitCopy(f)
	f.sentinel.Failover(f)
	testenv.OK(f, old.ConfigSet(ctx, "min-replicas-to-write", "0").Err())
}, true}
