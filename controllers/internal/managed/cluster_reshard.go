package managed

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
)

const (
	reasonReshardingRefused = "ReshardingRefused"
	reasonReshardingFailed  = "ReshardingFailed"

	// slotsAtOnce bounds what a failed migration wastes, and what an undone change has to move back.
	slotsAtOnce    = 512
	migrationRetry = 30 * time.Second
)

// mayReshard is true where slots can move atomically, or where there is no key to move.
func (c *cluster) mayReshard() bool {
	return c.isEmpty() || len(c.nodes) > 0 && c.oldServer() == nil
}

func (c *cluster) oldServer() *Pod {
	if i := slices.IndexFunc(c.nodes, func(pod *Pod) bool { return !pod.Node.CanMigrate }); i >= 0 {
		return c.nodes[i]
	}
	return nil
}

// goal is how many of the shards are to have slots.
func (c *cluster) goal() int {
	if c.mayReshard() {
		return min(c.Managed.Shards(), len(c.shards))
	}
	return len(c.shards)
}

func (c *cluster) isMigrating() bool {
	return slices.ContainsFunc(c.nodes, func(pod *Pod) bool {
		return pod.Node.Self.IsMaster && pod.Node.Migration.IsActive
	})
}

// surplus is negative for a shard that is to get slots.
func (c *cluster) surplus(s shard) int {
	return s.slots().Count() - rediscluster.Share(s.index, c.goal())
}

func (c *cluster) slotsToMove() (count int) {
	for _, s := range c.shards {
		count += max(c.surplus(s), 0)
	}
	return count
}

// reshard moves slots until each shard has its share, and reports whether it is not done. Every shard is whole.
func reshard(c *cluster, d *Decision) bool {
	if old := c.oldServer(); old != nil {
		if c.Managed.Shards() != len(c.shards) {
			d.report(Stopped, finding.Wrong(reasonReshardingRefused, "the Cluster keeps its %d shards, since %s cannot "+
				"move slots atomically; set shards to %[1]d again, or change the image to Redis 8.4 or Valkey 9 or later",
				len(c.shards), old.Redis.Program))
		}
		return false
	}
	if c.slotsToMove() == 0 && !c.isMigrating() {
		return false
	}
	bySurplus := func(a, b shard) int { return cmp.Compare(c.surplus(a), c.surplus(b)) }
	giver, taker := slices.MaxFunc(c.shards, bySurplus), slices.MinFunc(c.shards, bySurplus)
	from, to := giver.leader(), taker.leader()
	d.report(Resharding, finding.Waiting("moving slots to have %d shards: %d are left", c.goal(), c.slotsToMove()))
	d.againIn(pollInterval)
	if c.isMigrating() || !c.agrees() || hasJustFailed(c, d) || wouldOverflow(c, d) ||
		!hasRoomToFork(c.view, d, from, "leave the limit out of the Redis's podTemplate") {
		return true
	}
	slots := giver.slots().Lowest(min(c.surplus(giver), -c.surplus(taker), slotsAtOnce))
	var step []Action
	if taker.master() == nil {
		step = append(step, CopyFunctions{to, from})
	}
	d.take(obstacle{reasonReshardingFailed, "move slots from " + from.Name + " to " + to.Name, ""},
		append(step, Import{to, from, slots})...)
	return true
}

// agrees reports whether every master has heard of every other's slots and epoch. A migration ends with its
// target choosing an epoch, which must be later than all.
func (c *cluster) agrees() bool {
	for _, a := range c.shards {
		for _, b := range c.shards {
			if a.leader() == nil || b.leader() == nil {
				return false
			}
			own := b.leader().Node.Self
			seen := a.leader().Node.Node(own.ID)
			if a.index != b.index && (!seen.IsUp || !seen.Slots.Equal(own.Slots) || seen.Epoch != own.Epoch) {
				return false
			}
		}
	}
	return true
}

func hasJustFailed(c *cluster, d *Decision) bool {
	for _, s := range c.shards {
		if m := s.leader().Node.Migration; m.Failure != "" && c.Now.Sub(m.Ended) < migrationRetry {
			d.report(Stopped, finding.Wrong(reasonReshardingFailed, "a move of slots failed on %s, and they stay "+
				"where they were: %s. The operator tries again", s.leader().Name, m.Failure))
			return true
		}
	}
	return false
}

// wouldOverflow stops a Cluster that may not evict every key from shrinking to less than it holds.
func wouldOverflow(c *cluster, d *Decision) bool {
	policy := c.Managed.Spec.EvictionPolicy
	if c.goal() == len(c.shards) || policy == "" || strings.HasPrefix(policy, "allkeys-") {
		return false
	}
	var used int64
	for _, s := range c.shards {
		used += s.leader().Redis.Used
	}
	overflows := used > int64(c.goal())*c.Managed.MaxBytes
	if overflows {
		d.report(Stopped, finding.Wrong(reasonReshardingRefused, "the keys do not fit in %d shards of %s, and the "+
			"policy %s does not evict them all; raise maxSize", c.goal(), plan.Bytes(c.Managed.MaxBytes), policy))
	}
	return overflows
}

// hasIdleShards is true once the wanted shards say that they have every slot, while there are more shards.
func (c *cluster) hasIdleShards() bool {
	if c.Managed.Shards() >= len(c.shards) || c.isMigrating() {
		return false
	}
	rest := rediscluster.AllSlots()
	for _, s := range c.shards[:c.Managed.Shards()] {
		rest = rest.Without(s.slots())
	}
	hasSlots := func(s shard) bool { return s.master() != nil }
	return rest.IsEmpty() && !slices.ContainsFunc(c.shards[c.Managed.Shards():], hasSlots) || c.isEmpty()
}

// removeIdleShards takes the sets last, since they are how the rest is found.
func removeIdleShards(c *cluster, d *Decision) {
	var step []Action
	for _, s := range c.shards[c.Managed.Shards():] {
		if budget := c.ShardBudgets[plan.ShardName(c.ID, s.index)]; budget != nil {
			step = append(step, Remove{budget})
		}
		for _, m := range s.members {
			if m.set != nil {
				step = append(step, Remove{m.set.Object})
			}
		}
	}
	*c = *c.clusterOf(c.Managed.Shards())
	d.report(Removing, finding.Waiting("removing the shards that have no slots"))
	d.take(c.obstacle("remove a shard"), step...)
}
