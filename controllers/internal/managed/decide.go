package managed

import (
	"slices"
	"strconv"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
)

// restartsAnnotation is the count of a pod's restarts for which there was an event.
const restartsAnnotation = "cachetier.dev/restarts"

// Decide asks where the entries are before it asks what is wanted, so a change that is undone is just one more.
// It has no client and no clock. Its error is a *plan.Problem.
func Decide(state State, wanted Wanted) (Decision, error) {
	v := newView(state, wanted)
	d := &Decision{Login: v.login}
	holder := v.locate()
	if !awaitSilent(v, d, holder) && !restore(v, d, holder) {
		if err := converge(v, d, holder); err != nil {
			return Decision{}, err
		}
		adjust(v, d, holder)
	}
	if v.Vanished != nil && !v.Vanished.Redis.IsClosed { // it may run on beside the next, with its clients
		d.take(toChange("close the earlier pod of", holder.setName()), Close{v.Vanished})
	}
	conclude(v, d, holder)
	return *d, nil
}

// converge never changes what serves in a way that could stop it. Such a change gets a successor.
func converge(v *view, d *Decision, holder server) error {
	if err := v.buildWanted(); err != nil {
		return err
	}
	if holder.update(d) {
		removeAllBut(v, d, holder)
		return nil
	}
	successor := v.successorOf(holder)
	holder.hold(d)
	if !removeAllBut(v, d, holder, successor) && successor.prepare(d, holder) {
		handOver(v, d, holder, successor)
	}
	return nil
}

// removeAllBut reports whether there is a set to remove. No other server has an entry that the holder lacks.
func removeAllBut(v *view, d *Decision, needed ...server) bool {
	var step []Action
	isNeeded := func(s server) bool { return slices.ContainsFunc(needed, sameAs(s)) }
	for _, s := range v.servers() {
		if !isNeeded(s) {
			step = append(step, removalOf(s)...)
		}
	}
	removesSet := len(step) > 0
	if g := v.group(); !removesSet && !isNeeded(g) && !v.IsManagedCluster() && len(g.parts()) > 0 {
		d.report(Removing, finding.Waiting("waiting for the earlier Redis pods to end"))
		if v.allGone(g.pods()) { // they need their Services to end promptly
			step = removal(g.parts())
		}
	}
	if len(step) > 0 {
		d.report(Removing, finding.Waiting("removing what is no longer needed"))
		d.take(obstacle{reasonHandoverFailed, "remove an earlier Redis", ""}, step...)
	}
	return removesSet
}

func removalOf(s server) []Action {
	var sets []client.Object
	for _, set := range s.sets() {
		sets = append(sets, set.Object)
	}
	return removal(sets)
}

func removal(objects []client.Object) (step []Action) {
	for _, object := range objects {
		step = append(step, Remove{object})
	}
	return step
}

// adjust is for what the holder needs, whatever else is under way. Of its steps, the last comes first.
func adjust(v *view, d *Decision, holder server) {
	if v.Policy != nil && !v.Managed.Restricted {
		d.take(obstacle{reasonHandoverFailed, "remove the NetworkPolicy " + v.ID, ""}, Remove{v.Policy})
	}
	if s, isStandalone := holder.(standalone); isStandalone {
		tellRestart(d, s.pods())
		// The cache pods of mode Sentinel come first, and they trust no entry that lacks a master's mark.
		if pod := s.master(); v.needsVouching() && pod != nil && pod.isMaster() && !pod.IsVouchedFor {
			d.take(toChange("keep the entries of", s.name), Vouch{pod})
		}
	}
	resumeWrites(v, d, holder)
	changePassword(v, d, holder)
}

func (w Wanted) needsVouching() bool { return w.HasMembers() && !w.Managed.Native }

func tellRestart(d *Decision, pods []*Pod) {
	if len(pods) != 1 {
		return
	}
	pod := pods[0]
	count, last := strconv.Itoa(int(pod.container().RestartCount)), pod.container().LastTerminationState.Terminated
	if count == "0" || last == nil || pod.Annotations[restartsAnnotation] == count {
		return
	}
	d.take(obstacle{reasonHandoverFailed, "annotate the pod " + pod.Name, ""}, annotate(pod, restartsAnnotation, count),
		Tell{finding.Wrong("RedisRestarted",
			"Redis hung or ended (%s, exit code %d), and restarted empty; see kubectl describe pod %s",
			last.Reason, last.ExitCode, pod.Name)})
}

// conclude adds what every decision has.
func conclude(v *view, d *Decision, holder server) {
	var first []client.Object
	if d.service != nil {
		first = append(first, d.service)
	}
	first = append(first, v.loginSecrets()...)
	if v.Managed.Restricted {
		first = append(first, v.Platform.RedisNetworkPolicy(v.Namespace, v.Server))
	}
	d.Keep = append(first, d.Keep...)
	d.AtRest = d.AtRest && v.Secrets[objects.RedisMountedName(v.ID)] != nil

	for _, pods := range v.Pods {
		for _, pod := range pods {
			if pod.DeletionTimestamp != nil {
				d.againIn(pod.DeletionTimestamp.Add(lostAfter).Sub(v.Now))
			}
		}
	}
	if g := v.group(); v.HasMembers() || len(g.sets()) > 0 {
		d.Sentinel = new(g.status())
		d.againIn(groupInterval)
	}
	if c, isCluster := holder.(*cluster); isCluster {
		d.Cluster = new(c.status())
		d.againIn(groupInterval)
	}
	if _, isStandalone := holder.(standalone); isStandalone && holder.master() != nil {
		d.serving = holder.master().Pod
	}
}
