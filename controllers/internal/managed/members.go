package managed

import (
	"slices"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// member has a nil set if that is gone, and a nil pod if none runs.
type member struct {
	index int
	name  string
	set   *Set
	pod   *Pod
}

// members says what the pods of a group are doing, by their own word, which is seconds ahead of their readiness.
type members [sentinel.Members]member

// status is nil for a member that does not run or does not answer.
func (m member) status() *sentinel.Status {
	if m.pod == nil || m.set == nil {
		return nil
	}
	return m.pod.Member
}

// works asks no more of a member on standby than that it runs.
func (m member) works(isStandby bool) bool {
	return m.status() != nil && m.pod.DeletionTimestamp == nil && (m.status().Ready || isStandby)
}

func (m member) lacks(digest string) bool { return m.status() != nil && m.status().Config != digest }

func (all members) sets() (sets []*Set) {
	for _, m := range all {
		if m.set != nil {
			sets = append(sets, m.set)
		}
	}
	return sets
}

// serving is the index of the master, or negative.
func (all members) serving() int {
	found := -1
	for i, m := range all {
		if s := m.status(); s != nil && s.Role == sentinel.Serving && (found < 0 || s.Epoch > all[found].status().Epoch) {
			found = i
		}
	}
	return found
}

func (all members) hasHadMaster() bool {
	return slices.ContainsFunc(all[:], func(m member) bool { return m.status() != nil && m.status().Epoch > 0 })
}

func (all members) allWork(isStandby bool) bool {
	return !slices.ContainsFunc(all[:], func(m member) bool { return !m.works(isStandby) })
}

func (all members) isConfiguredWith(config sentinel.Config) bool {
	digest := config.Digest()
	return !slices.ContainsFunc(all[:], func(m member) bool { return m.lacks(digest) })
}

func (all members) mayHaveEntries() bool {
	return slices.ContainsFunc(all[:plan.MemberServers], member.mayHaveEntries)
}

func (m member) mayHaveEntries() bool {
	pod := m.pod
	return pod != nil && (pod.Member == nil || pod.Member.HasEntries || pod.Redis != nil && pod.Redis.HasKeys)
}
