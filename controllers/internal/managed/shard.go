package managed

import (
	"slices"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// shard says what two members of a Cluster are doing, by the word of their own nodes.
type shard struct {
	index   int
	members [plan.MemberServers]member
}

// node is nil for a member whose Redis does not run, or has not answered.
func (m member) node() *rediscluster.Topology {
	if m.pod == nil || m.pod.Node == nil {
		return nil
	}
	return &m.pod.Node.Topology
}

// master is the pod that has slots. Of two, the earlier has yet to hear that it was replaced.
func (s shard) master() (master *Pod) {
	for _, m := range s.members {
		if n := m.node(); n != nil && n.Self.HasSlots() && (master == nil || n.Self.Epoch > master.Node.Self.Epoch) {
			master = m.pod
		}
	}
	return master
}

// leader is the master, or else the pod that is to get the shard's first slots. It may be nil.
func (s shard) leader() *Pod {
	if master := s.master(); master != nil {
		return master
	}
	// The second member follows the first once it has met that.
	for _, m := range s.members {
		switch {
		case m.pod == nil || m.pod.DeletionTimestamp != nil:
		case m.node() == nil:
			return nil
		case m.node().Self.IsMaster:
			return m.pod
		}
	}
	return nil
}

// replica is the pod that could take over from the leader now, if any.
func (s shard) replica() *Pod {
	leader := s.leader()
	for _, m := range s.members {
		if leader != nil && m.works(false) && m.status().Role == sentinel.Following &&
			m.node() != nil && m.node().Self.Follows == leader.Node.Self.ID {
			return m.pod
		}
	}
	return nil
}

func (s shard) isWhole() bool {
	return s.replica() != nil && s.members[0].works(false) && s.members[1].works(false)
}

func (s shard) slots() (slots rediscluster.Slots) {
	if master := s.master(); master != nil {
		slots = master.Node.Self.Slots
	}
	return slots
}

// mayHaveKeys is true of a member of which too little is known, too.
func (m member) mayHaveKeys() bool {
	pod := m.pod
	switch {
	case pod == nil:
		return false
	case pod.Member == nil || pod.Member.HasEntries || pod.Redis != nil && pod.Redis.HasKeys && pod.Node == nil:
		return true
	case pod.Node == nil:
		return pod.Member.Role != sentinel.Stopped
	default:
		return pod.Node.Self.HasSlots() || pod.Redis.HasCopy && pod.Node.Node(pod.Node.Self.Follows).HasSlots()
	}
}

func (s shard) mayHaveKeys() bool { return slices.ContainsFunc(s.members[:], member.mayHaveKeys) }

func (s shard) sibling(of member) member { return s.members[1-of.index%plan.MemberServers] }
