package managed

import (
	"slices"
	"time"

	"github.com/cachetier/cachetier/controllers/internal/finding"
)

// Only masters vote. So the loss of a node that has most of them stops every shard, and no replica is elected.

const (
	// failedOverAnnotation is on a replica, with the time at which it was last asked to take over.
	failedOverAnnotation = "cachetier.dev/asked-to-take-over"
	// failoverRetry is there because a master holds its writes for as long as an attempt lasts.
	failoverRetry = 30 * time.Second
	// firstReschedule is how old a pod must be, before it is made anew in the hope of another node.
	firstReschedule = time.Minute
)

// crowdedNode is the one with the most masters. Every shard must have a leader.
func (c *cluster) crowdedNode() (crowded string, masters map[string]int) {
	masters = map[string]int{}
	for _, s := range c.shards {
		node := s.leader().Spec.NodeName
		masters[node]++
		if masters[node] > masters[crowded] {
			crowded = node
		}
	}
	return crowded, masters
}

// spreadMasters acts only on a node with half of them or more, since a failover costs the cache pods their copies.
// Every shard is whole.
func spreadMasters(c *cluster, d *Decision) {
	crowded, masters := c.crowdedNode()
	if 2*masters[crowded] < len(c.shards) || !c.agrees() {
		return
	}
	replica := c.replicaToPromote(crowded, masters)
	if replica == nil {
		if 2*masters[crowded] > len(c.shards) {
			reschedule(c, d)
		}
		return
	}
	d.report(Adjusting, finding.Waiting("moving a master off the node %s", crowded))
	d.againIn(refreshInterval / 2)
	asked, _ := time.Parse(time.RFC3339, replica.Annotations[failedOverAnnotation])
	if c.Now.Sub(asked) >= failoverRetry {
		d.take(c.obstacle("move a master"),
			annotate(replica, failedOverAnnotation, c.Now.UTC().Format(time.RFC3339)), FailOver{Pod: replica})
	}
}

// replicaToPromote looks for a chain of failovers from the crowded node to one with two masters fewer.
// It returns the last of the chain, so that no node ever gets more than the crowded one has.
func (c *cluster) replicaToPromote(crowded string, masters map[string]int) *Pod {
	for reached, i := []string{crowded}, 0; i < len(reached); i++ {
		for _, s := range c.shards {
			switch to := s.replica().Spec.NodeName; {
			case s.leader().Spec.NodeName != reached[i] || slices.Contains(reached, to):
			case masters[to] <= masters[crowded]-2:
				return s.replica()
			default:
				reached = append(reached, to)
			}
		}
	}
	return nil
}

// reschedule is for pods that a drain or a lost node has left on two nodes. The operator may not read nodes, so it
// has the newest replica made anew, to see whether there is a third. The waits double, since there may be none.
func reschedule(c *cluster, d *Decision) {
	byAge := slices.SortedStableFunc(slices.Values(c.nodes), func(a, b *Pod) int {
		return b.CreationTimestamp.Compare(a.CreationTimestamp.Time)
	})
	age := func(pod *Pod) time.Duration { return c.Now.Sub(pod.CreationTimestamp.Time) }
	newest := slices.IndexFunc(byAge, func(pod *Pod) bool { return !pod.Node.Self.IsMaster })
	replica, others := byAge[newest], slices.Delete(slices.Clone(byAge), newest, newest+1)
	master := c.shards[replica.Node.Self.Shard()].leader()
	isDue := age(replica) >= max(firstReschedule, age(others[0])/2)
	if isDue && replica.Spec.NodeName != master.Spec.NodeName && hasRoomNow(master) {
		d.take(c.obstacle("move a replica"), Restart{Pod: replica})
	}
}
