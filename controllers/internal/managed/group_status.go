package managed

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/internal/tier/report"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// podsFinding goes by Kubernetes alone, so it also serves the tiers that only use a group.
func (g group) podsFinding(d *Decision) finding.Finding {
	f := finding.Fine(finding.ReasonAvailable, "Redis pods: %d of %[1]d ready", sentinel.Members)
	for i, name := range g.memberNames {
		f = finding.Worst(f, g.setFinding(d, name, fmt.Sprint("Redis pod of member ", i)))
	}
	return f
}

func reportGroup(g group, d *Decision, config sentinel.Config) {
	phase, f := judgeMembers(g.members[:], g.podsFinding(d), config)
	status := g.status()
	switch {
	case f.IsFine() && status.FailoverPossible:
		phase, f.Message = Serving, "the master is "+status.Master+", and a failover is possible"
	case f.IsFine():
		phase, f.Message = Serving, "the master is "+status.Master+", but "+status.Message
	case status.Master != "":
		f.Message += "; the master " + status.Master + " still serves"
	}
	if f.Reason == finding.ReasonProgressing {
		d.againIn(refreshInterval)
	}
	d.report(phase, f)
}

// judgeMembers adds their own word to what Kubernetes says of their pods.
func judgeMembers(members []member, f finding.Finding, config sentinel.Config) (Phase, finding.Finding) {
	phase, digest := Starting, config.Digest()
	for _, m := range members {
		switch answer := m.status(); {
		case answer == nil && f.IsFine():
			phase, f = Unknown, finding.Wrong(report.ReasonUnreachable, "the Redis pod %s-0 does not answer the operator; "+
				"if its node is up, check the namespace's network policies", m.name)
		case answer != nil && answer.CannotCopy != "":
			phase, f = Stopped, finding.Wrong(reasonHandoverFailed,
				"the Redis pod %s has stopped copying the master: %s", m.pod.Name, answer.CannotCopy)
		case !m.works(false):
			f = finding.Worst(f, finding.Waiting("waiting for the Redis pod %s-0", m.name))
		}
	}
	if f.IsFine() && slices.ContainsFunc(members, func(m member) bool { return m.lacks(digest) }) {
		phase, f = Adjusting, finding.Waiting("waiting for the Redis pods to take their new settings")
	}
	return phase, f
}

func (g group) status() v1alpha1.SentinelStatus {
	status := v1alpha1.SentinelStatus{Name: g.ID, Message: "no pod is the master"}
	if g.serving() < 0 {
		return status
	}
	master := g.master()
	status.Master, status.Message = master.Name, ""
	for _, m := range g.members {
		switch {
		case m.pod == master:
		case !m.works(false):
			status.Message = cmp.Or(status.Message, "the pod "+m.name+"-0 is not ready")
		case m.pod.Spec.NodeName == master.Spec.NodeName:
			status.Message = cmp.Or(status.Message, "the pod "+m.name+"-0 is on the master's node, and would be lost with it")
		}
	}
	status.FailoverPossible = status.Message == ""
	return status
}
