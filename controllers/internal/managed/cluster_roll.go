package managed

import (
	"slices"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// rollCluster gives a change to one member at a time, and returns that one's index, or a negative number. All
// replicas go first, so a change that does not work shows before any master has handed over.
func rollCluster(c *cluster, d *Decision, isWhole bool) int {
	if isWhole && isTooLow(c.wantedPod.Resources, c.Managed.MaxBytes) {
		reportLimit(c.view, d)
		return -1
	}
	var replicas, masters []member
	for _, m := range c.members {
		if c.isOutdated(m) && m.pod != nil && m.pod == c.shardOf(m).leader() {
			masters = append(masters, m)
		} else if c.isOutdated(m) {
			replicas = append(replicas, m)
		}
	}
	outdated := slices.Concat(replicas, masters)
	d.report(Rolling, finding.Waiting("%d of %d Redis pods are up to date", len(c.members)-len(outdated), len(c.members)))
	d.againIn(refreshInterval)
	next := -1
	switch {
	case isWhole && !c.isMigrating(): // one whose set has the change already goes on, whatever the roles are by now
		next = max(slices.IndexFunc(outdated, c.hasCurrentSet), 0)
	// A change that fails on one member reaches no other. But no member works until every shard has been up.
	case !c.servesAllSlots(),
		!slices.ContainsFunc(c.members, func(m member) bool { return !m.works(false) && !c.isOutdated(m) }):
		next = slices.IndexFunc(outdated, c.mayBeMendedByChange)
	}
	if next < 0 {
		return -1
	}
	replace(c.view, d, outdated[next], c.shardOf(outdated[next]).master())
	return outdated[next].index
}

// mayBeMendedByChange is true of a member that does not work, unless it is only out of the operator's reach,
// is on its way out, or may have its shard's only copy.
func (c *cluster) mayBeMendedByChange(m member) bool {
	s := c.shardOf(m)
	isGoing := slices.ContainsFunc(c.Pods[m.name], func(pod *Pod) bool { return pod.DeletionTimestamp != nil })
	hasOtherMaster := s.master() != nil && s.master() != m.pod
	return !m.works(false) && (m.status() != nil || !m.set.IsReady) && !isGoing && (hasOtherMaster || !m.mayHaveKeys())
}

func (c *cluster) shardOf(m member) shard { return c.shards[m.index/plan.MemberServers] }
