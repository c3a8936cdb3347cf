package managed

import (
	"slices"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
)

// maxImportRetries is there because each attempt forks the source.
const maxImportRetries = 3

// mendCluster does what the members cannot do for themselves, since it takes knowing which pods there are.
func mendCluster(c *cluster, d *Decision) {
	step := slices.Concat(introductions(c), takeovers(c))
	for _, pod := range c.nodes {
		if m := pod.Node.Migration; m.IsActive && m.Retries >= maxImportRetries {
			step = append(step, CancelImport{pod})
		}
	}
	if len(step) == 0 {
		step = claims(c)
	}
	if len(step) > 0 {
		d.report(Starting, finding.Waiting("waiting for the Redis pods to form a Cluster"))
		d.take(c.obstacle("join the pods"), step...)
	}
}

func introductions(c *cluster) (step []Action) {
	for i, pod := range c.nodes {
		var hosts []string
		for _, other := range c.nodes[:i] {
			if !pod.Node.Knows(other.Node.Self.ID) {
				hosts = append(hosts, other.Status.PodIP)
			} else if !other.Node.Knows(pod.Node.Self.ID) {
				step = append(step, Meet{other, []string{pod.Status.PodIP}})
			}
		}
		if len(hosts) > 0 {
			step = append(step, Meet{pod, hosts})
		}
	}
	return step
}

// takeovers are for replicas that get no votes, once Kubernetes has given their master's pod up.
func takeovers(c *cluster) (step []Action) {
	for _, m := range c.members {
		sibling, n := c.shardOf(m).sibling(m), m.node()
		if n != nil && m.mayHaveKeys() && sibling.pod == nil && n.Node(n.Self.Follows).IsFailing {
			step = append(step, FailOver{Pod: m.pod, MasterIsLost: true})
		}
	}
	return step
}

// seen has the nodes of a shard as each node that answers sees them.
func (c *cluster) seen(s shard) (nodes []rediscluster.Node) {
	for _, pod := range c.nodes {
		for _, n := range pod.Node.Others {
			if n.Shard() == s.index {
				nodes = append(nodes, n)
			}
		}
	}
	return nodes
}

func (c *cluster) answers(id string) bool {
	return slices.ContainsFunc(c.nodes, func(pod *Pod) bool { return pod.Node.Self.ID == id })
}

// isLost is true of a shard that is known to have no keys. A pod's status may be behind, so the nodes must agree.
func (c *cluster) isLost(s shard) bool {
	return !s.mayHaveKeys() &&
		!slices.ContainsFunc(c.seen(s), func(n rediscluster.Node) bool { return n.IsUp && !c.answers(n.ID) })
}

// lastHeld is the slots that a shard's nodes had when they fell silent, and the IDs of those nodes.
func (c *cluster) lastHeld(s shard) (slots rediscluster.Slots, ids []string) {
	for _, n := range c.seen(s) {
		if n.HasSlots() && !c.answers(n.ID) {
			slots = slots.With(n.Slots)
			if !slices.Contains(ids, n.ID) {
				ids = append(ids, n.ID)
			}
		}
	}
	return slots, ids
}

// unserved is the slots of which no pod has the keys. It is empty while that cannot be told.
func (c *cluster) unserved() (none rediscluster.Slots) {
	if c.isMigrating() {
		return none
	}
	slots := rediscluster.AllSlots()
	for _, s := range c.shards {
		held, _ := c.lastHeld(s)
		switch {
		case s.master() != nil:
			slots = slots.Without(s.slots())
		case c.isLost(s):
		case held.IsEmpty():
			return none
		default:
			slots = slots.Without(held)
		}
	}
	return slots
}

// claims give a shard that lost both pods its slots again, and divide those that nobody is known to have had.
func claims(c *cluster) (step []Action) {
	unserved := c.unserved()
	if unserved.IsEmpty() {
		return nil
	}
	var donor *Pod
	given, lost := make([]rediscluster.Slots, len(c.shards)), make([][]string, len(c.shards))
	for i, s := range c.shards {
		if s.master() != nil {
			donor = s.master()
		}
		given[i], lost[i] = c.lastHeld(s)
		rest := unserved.Without(given[i])
		given[i], unserved = unserved.Without(rest), rest
	}
	for i, s := range c.shards {
		more := unserved.Lowest(rediscluster.Share(i, c.goal()) - s.slots().Count() - given[i].Count())
		slots, heir := given[i].With(more), s.leader()
		unserved = unserved.Without(more)
		if slots.IsEmpty() || heir == nil || s.master() == nil && !c.isLost(s) {
			continue
		}
		if donor != nil && s.master() == nil {
			step = append(step, CopyFunctions{heir, donor})
		}
		step = append(step, Claim{heir, slots, lost[i]})
		if len(lost[i]) > 0 {
			step = append(step, Tell{finding.Wrong(eventReplaced,
				"the pod %s took over shard %d empty, since there was no Redis to copy from", heir.Name, i)})
		}
	}
	return step
}

// forgetRemoved is for the nodes of shards that have gone. The members forget only a node that has a successor.
func forgetRemoved(c *cluster, d *Decision) {
	var step []Action
	for _, pod := range c.nodes {
		for _, n := range pod.Node.Others {
			if n.Shard() >= len(c.shards) && !n.IsUp && n.ID != pod.Node.Self.Follows {
				step = append(step, Forget{pod, n.ID})
			}
		}
	}
	if len(step) > 0 && d.Step == nil {
		d.take(c.obstacle("drop the earlier shards"), step...)
	}
}
