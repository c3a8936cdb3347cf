package managed

import (
	"fmt"
	"slices"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// podsFinding goes by Kubernetes alone, so it also serves the tiers that only use a Cluster.
func (c *cluster) podsFinding(d *Decision) finding.Finding {
	f := finding.Fine(finding.ReasonAvailable, "Redis pods: %d of %[1]d ready", len(c.members))
	for _, m := range c.members {
		f = finding.Worst(f, c.setFinding(d, m.name, fmt.Sprint("Redis pod of shard ", c.shardOf(m).index)))
	}
	return f
}

func (c *cluster) servesAllSlots() bool {
	rest := rediscluster.AllSlots()
	for _, s := range c.shards {
		rest = rest.Without(s.slots())
	}
	return rest.IsEmpty()
}

// reportCluster returns whether every slot is served, and every shard has a master and a replica with the config.
func reportCluster(c *cluster, d *Decision, config sentinel.Config) bool {
	phase, f := judgeMembers(c.members, c.podsFinding(d), config)
	lacksReplica := slices.ContainsFunc(c.shards, func(s shard) bool { return !s.isWhole() })
	if f.IsFine() && (lacksReplica || !c.servesAllSlots() && !c.isMigrating()) {
		f = finding.Waiting("waiting for each shard to have a master and a replica")
	}
	switch obstacle := c.failoverObstacle(); {
	case f.IsFine() && obstacle == "":
		phase, f.Message = Serving, fmt.Sprintf("%d shards serve, and a failover is possible", len(c.shards))
	case f.IsFine():
		phase, f.Message = Serving, fmt.Sprintf("%d shards serve, but %s", len(c.shards), obstacle)
	case c.servesAllSlots():
		f.Message += "; the Cluster still serves"
	}
	if f.Reason == finding.ReasonProgressing {
		d.againIn(refreshInterval / 2)
	}
	d.report(phase, f)
	return f.IsFine()
}

// failoverObstacle is empty if replicas would take over after the loss of any one node.
func (c *cluster) failoverObstacle() string {
	for _, s := range c.shards {
		switch {
		case s.leader() == nil:
			return fmt.Sprintf("shard %d has no master", s.index)
		case s.replica() == nil:
			return fmt.Sprintf("shard %d has no replica that could take over", s.index)
		case s.replica().Spec.NodeName == s.leader().Spec.NodeName:
			return fmt.Sprintf("both pods of shard %d are on one node, and would be lost with it", s.index)
		}
	}
	crowded, masters := c.crowdedNode()
	pods := 0
	for _, pod := range c.nodes {
		if pod.Spec.NodeName == crowded {
			pods++
		}
	}
	// The members break a tie, if most of them are left.
	if count := 2 * masters[crowded]; count > len(c.shards) || count == len(c.shards) && 2*pods >= len(c.members) {
		return "the node " + crowded + " has so many masters that the others could not vote without it"
	}
	return ""
}

func (c *cluster) status() v1alpha1.ClusterStatus {
	status := v1alpha1.ClusterStatus{Name: c.ID, Message: c.failoverObstacle()}
	status.FailoverPossible = status.Message == ""
	nameOf := func(pod *Pod) string {
		if pod == nil {
			return ""
		}
		return pod.Name
	}
	for _, s := range c.shards {
		status.Shards = append(status.Shards, v1alpha1.ShardStatus{
			Index: int32(s.index), Master: nameOf(s.leader()), Replica: nameOf(s.replica()),
			Slots: int32(s.slots().Count()),
		})
	}
	if left := c.slotsToMove(); left > 0 && c.mayReshard() {
		status.Migration = &v1alpha1.MigrationStatus{ToShards: int32(c.goal()), SlotsLeft: int32(left)}
	}
	return status
}
