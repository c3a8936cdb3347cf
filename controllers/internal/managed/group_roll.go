package managed

import (
	"slices"

	corev1 "k8s.io/api/core/v1"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// keepMembers gives a change to one member at a time, and to the next only once that one works.
func keepMembers(g group, d *Decision, config sentinel.Config) {
	if slices.Contains(config.Hosts[:], "") {
		d.report(Starting, finding.Waiting("waiting for the addresses of the Redis pods"))
		d.againIn(pollInterval)
		return
	}
	next := nextToReplace(g, d, config)
	// The Sentinel of an earlier group would tell the new ones of a master.
	hasStray := slices.ContainsFunc(g.members[:], func(m member) bool { return m.set == nil && len(g.Pods[m.name]) > 0 })
	for i, m := range g.members {
		switch {
		case m.set == nil && config.Standby && hasStray:
		case m.set == nil || i == next || g.hasCurrentSet(m):
			d.keep(withAddress(g.wantedMembers[i], config.Hosts[i]))
		default:
			d.keep(withAddress(m.set.unchanged(), config.Hosts[i]))
		}
	}
	if next >= 0 {
		var master *Pod
		if next < plan.MemberServers && g.serving() >= 0 {
			master = g.master()
		}
		replace(g.view, d, g.members[next], master)
	}
	replaceLostPods(g.view, d, g.pods())
}

// replaceLostPods is for members. If a pod on a lost node still runs, it has closed itself, and no Service leads to it.
func replaceLostPods(v *view, d *Decision, pods []*Pod) {
	for _, pod := range pods {
		if v.isOverdue(pod.Pod) {
			d.take(toChange("replace the lost pod of", v.ID), Restart{Pod: pod, AtOnce: true})
		}
	}
}

func (v *view) isCurrent(member int, annotations map[string]string, pod *corev1.PodSpec) bool {
	const revision = objects.RedisRevisionAnnotation
	return annotations[revision] == v.wantedMembers[member].Spec.Template.Annotations[revision] ||
		v.Platform.IsCurrentMember(v.Namespace, v.Server, member, annotations, pod)
}

func (v *view) hasCurrentSet(m member) bool {
	return v.isCurrent(m.index, m.set.Template.Annotations, &m.set.Template.Spec)
}

func (v *view) outdatedPod(m member) *Pod {
	for _, pod := range v.Pods[m.name] {
		if pod.DeletionTimestamp == nil && !v.isCurrent(m.index, pod.Annotations, &pod.Spec) {
			return pod
		}
	}
	return nil
}

func (v *view) isOutdated(m member) bool {
	return m.set != nil && (!v.hasCurrentSet(m) || v.outdatedPod(m) != nil)
}

// replace takes the master that the member's next pod will copy, if any.
func replace(v *view, d *Decision, m member, master *Pod) {
	pod := v.outdatedPod(m)
	// Until the set's controller has seen the template, it would make the same pod again.
	if pod == nil || !m.set.IsSeen || !v.hasCurrentSet(m) {
		return
	}
	// The next pod of a replica that works costs the master a fork.
	if master == nil || master == m.pod || master.Redis == nil || !m.works(false) ||
		hasRoomToFork(v, d, master, "delete the pod "+pod.Name+" while there are few writes") {
		d.take(toChange("replace", m.name), Restart{Pod: pod})
	}
}

// hasRoomToFork makes that room in a member's pod, or else reports what a person can do.
func hasRoomToFork(v *view, d *Decision, master *Pod, otherwise string) bool {
	outcome := makeRoom(v, d, master)
	if outcome == cannotResize {
		reportNoRoom(d, master, otherwise)
	}
	return outcome == resized
}

// nextToReplace takes the member without a Redis first, and the master last. It is negative while none may go.
func nextToReplace(g group, d *Decision, config sentinel.Config) int {
	order := []int{2, 0, 1}
	if g.serving() == 0 {
		order = []int{2, 1, 0}
	}
	var outdated, failing []int
	for _, i := range order {
		if g.isOutdated(g.members[i]) {
			outdated = append(outdated, i)
		}
		if !g.members[i].works(config.Standby) {
			failing = append(failing, i)
		}
	}
	if len(outdated) == 0 {
		return -1
	} else if isTooLow(g.wantedPod.Resources, g.Managed.MaxBytes) && len(failing) == 0 {
		reportLimit(g.view, d)
		return -1
	}
	d.report(Rolling, finding.Waiting("%d of %d Redis pods are up to date", len(order)-len(outdated), len(order)))
	d.againIn(refreshInterval)
	hasAddresses := !slices.ContainsFunc(g.members[:], func(m member) bool { return g.Services[m.name] == nil })
	switch {
	case len(failing) == 0 && hasAddresses && g.isConfiguredWith(config):
		return outdated[0] // by now a master has shrunk, before a smaller replica copies it
	case len(failing) == 0 || slices.ContainsFunc(failing, func(i int) bool { return !slices.Contains(outdated, i) }):
		return -1
	}
	// The change may be what mends this one. It is left if it is only out of the operator's reach, or may have the
	// only copy.
	first := g.members[failing[0]]
	if first.status() == nil && first.set.IsReady ||
		failing[0] < plan.MemberServers && first.mayHaveEntries() && len(failing) > 1 {
		return -1
	}
	return failing[0]
}
