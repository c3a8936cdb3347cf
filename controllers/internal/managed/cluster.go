package managed

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
)

// shardsAnnotation is on each set of a Cluster, with the number of shards that have pods.
const shardsAnnotation = "cachetier.dev/shards"

// cluster is the server of mode Cluster. Its members fail over and rejoin by themselves. The operator gives them
// their objects, replaces one at a time, hands out and moves the slots, and keeps the masters on different nodes.
type cluster struct {
	*view
	// shards are those that have pods, or are to have them now.
	shards  []shard
	members []member
	// nodes are the pods whose Redis has answered in full.
	nodes []*Pod
}

func (v *view) cluster() *cluster { return v.clusterOf(cmp.Or(v.recordedShards(), v.Managed.Shards())) }

func (v *view) clusterOf(shards int) *cluster {
	c := &cluster{view: v, shards: make([]shard, shards)}
	for i := range shards * plan.MemberServers {
		name := plan.ShardMemberName(v.ID, i)
		m, s := member{index: i, name: name, set: v.Sets[name], pod: v.running(name)}, &c.shards[i/plan.MemberServers]
		s.index, s.members[i%plan.MemberServers] = i/plan.MemberServers, m
		c.members = append(c.members, m)
		if m.node() != nil {
			c.nodes = append(c.nodes, m.pod)
		}
	}
	return c
}

// recordedShards also counts a shard whose sets were deleted, for as long as its pods may have keys.
func (v *view) recordedShards() (shards int) {
	for _, set := range v.Sets {
		recorded, _ := strconv.Atoi(set.GetAnnotations()[shardsAnnotation])
		shards = max(shards, recorded)
	}
	for set := range v.Pods {
		if pod := v.running(set); pod != nil && (pod.DeletionTimestamp == nil || pod.Member != nil && pod.Member.HasEntries) {
			shards = max(shards, (objects.ClusterMemberOf(pod.ObjectMeta)+plan.MemberServers)/plan.MemberServers)
		}
	}
	return min(shards, rediscluster.MaxShards)
}

// No one set is behind a Cluster's Service, and no one pod has its entries.
func (c *cluster) setName() string { return "" }
func (c *cluster) master() *Pod    { return nil }

func (c *cluster) sets() (sets []*Set) {
	for _, name := range slices.Sorted(maps.Keys(c.Sets)) {
		sets = append(sets, c.Sets[name])
	}
	return sets
}

func (c *cluster) pods() (pods []*Pod) {
	for _, name := range slices.Sorted(maps.Keys(c.Pods)) {
		pods = append(pods, c.Pods[name]...)
	}
	return pods
}

func (c *cluster) listeners() objects.Listeners {
	return c.listenersInUse(objects.Listeners{Plain: c.mounted.Plain, TLS: true})
}

func (c *cluster) isEmpty() bool { return !slices.ContainsFunc(c.shards, shard.mayHaveKeys) }

// A Cluster takes every change in place, so it is the holder from its start, and is never switched to or from.
func (c *cluster) hasTakenOver() bool             { return true }
func (c *cluster) prepare(*Decision, server) bool { return false }
func (c *cluster) mayCopy(*Decision) bool         { return false }
func (c *cluster) isClosed() bool                 { return false }
func (c *cluster) open() []Action                 { return nil }
func (c *cluster) commit() []Action               { return nil }
func (c *cluster) hold(d *Decision)               { c.keepSets(d, -1) }

// update chooses its steps from the least urgent to the most, since each replaces the one before.
func (c *cluster) update(d *Decision) bool {
	if wanted := c.Managed.Shards(); wanted > len(c.shards) && c.mayReshard() && !c.hasOutdated() {
		*c = *c.clusterOf(wanted)
	}
	config := c.memberConfig(c.membersLogin(), c.listeners())
	d.service = objects.ClusterService(c.Namespace, c.Server, config.Plain)
	d.keep(objects.GroupSecret(c.Namespace, c.Server, config, c.login.Key))
	isWhole := reportCluster(c, d, config)

	next := -1
	switch {
	case c.hasIdleShards():
		removeIdleShards(c, d)
	case c.hasOutdated():
		next = rollCluster(c, d, isWhole)
	case isWhole && !reshard(c, d):
		spreadMasters(c, d)
	}
	c.keepSets(d, next)
	forgetRemoved(c, d)
	refreshMembers(c.view, d, c.members, config)
	mendCluster(c, d)
	replaceLostPods(c.view, d, c.pods())
	return true
}

// keepSets gives the wanted template only to the member that is next, and to one that has none.
func (c *cluster) keepSets(d *Decision, next int) {
	for _, m := range c.members {
		set := client.Object(c.wantedMembers[m.index])
		if m.set != nil && m.index != next && !c.hasCurrentSet(m) {
			set = m.set.unchanged()
		}
		set.SetAnnotations(map[string]string{shardsAnnotation: strconv.Itoa(len(c.shards))})
		d.keep(set)
	}
	for _, s := range c.shards {
		d.keep(objects.ShardBudget(c.Namespace, c.Server, s.index))
	}
}

func (c *cluster) hasOutdated() bool { return slices.ContainsFunc(c.members, c.isOutdated) }

// accepts reports whether every member that answers has a password.
func (c *cluster) accepts(password string) bool {
	digest := c.mounted.Digest()
	answers := slices.ContainsFunc(c.members, func(m member) bool { return m.status() != nil })
	isReady := slices.ContainsFunc(c.sets(), func(set *Set) bool { return set.IsReady })
	return c.mounted.Next == password && (answers || !isReady) &&
		!slices.ContainsFunc(c.members, func(m member) bool { return m.lacks(digest) })
}

func (c *cluster) obstacle(goal string) obstacle {
	return obstacle{reasonHandoverFailed, goal + " of the Redis " + c.ID, ""}
}
