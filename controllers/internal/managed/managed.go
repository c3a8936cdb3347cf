// Package managed runs a managed Redis, and keeps its entries through every change.
//
// Observe reads the objects, the pods and what each Redis says of itself into a [State]. [Decide] is a pure
// function from that and the [Wanted] server to the next step and the status. Act carries out the step.
// All that is needed to go on is in the cluster or in Redis, so the operator may end between any two actions.
package managed

import (
	"cmp"
	"errors"
	"net"
	"slices"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/controller-runtime/pkg/log"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/kube"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// Wanted is a server as its resource declares it.
type Wanted struct {
	plan.Server
	Namespace string
	Platform  objects.Platform
}

// runsMembers is true of the modes in which our own program runs each Redis.
func (w Wanted) runsMembers() bool { return w.HasMembers() || w.IsManagedCluster() }

// Advance takes a server one step towards what is wanted, and has the scope woken for the next.
func Advance(scope *kube.Scope, memory *Memory, wanted Wanted) (Decision, error) {
	d, stepErr, err := advance(scope, memory, wanted)
	if stepErr != nil && d.Phase == Switching { // clients may be waiting for either server to open
		d, stepErr, err = advance(scope, memory, wanted)
	}
	if stepErr != nil && !isPassing(stepErr) {
		d.Finding, d.Again = d.ifFailed.finding(stepErr), time.Second
	}
	scope.AgainAt(time.Now().Add(d.Again))
	return d, err
}

func advance(scope *kube.Scope, memory *Memory, wanted Wanted) (d Decision, stepErr, err error) {
	o := observer{scope, wanted, memory.recall(wanted)}
	var state State
	if !wanted.runsMembers() { // those are never at rest, since a failover need not change any object
		if state, err = o.glance(); err == nil {
			d, err = Decide(state, wanted)
		}
	}
	// The cache may be behind, and knows nothing of Redis. It will do only for a server that is to stay as it is.
	if err != nil || !d.AtRest || o.hasLostPod(state) {
		if state, err = o.observe(); err == nil {
			d, err = Decide(state, wanted)
		}
	}
	if err != nil {
		return d, nil, err
	}
	memory.keep(wanted, d, state.Now)
	if err := scope.Apply(d.Keep...); err != nil || len(d.Step) == 0 {
		return d, nil, err
	}
	stepErr = act(scope, wanted, d)
	log.FromContext(scope.Ctx).V(1).Info("took a step", "redis", wanted.ID, "state", d.Phase, "error", stepErr)
	return d, stepErr, nil
}

// Describe says, from the cache, how a server is doing that another resource runs, and when its Redis started.
func Describe(scope *kube.Scope, wanted Wanted) (f finding.Finding, started time.Time) {
	state, err := observer{Scope: scope, Wanted: wanted}.readObjects(scope.Client)
	scope.LookupErr = errors.Join(scope.LookupErr, err)
	v, d := newView(state, wanted), &Decision{}
	serving := standalone{v, v.routed()}
	if pod := serving.master(); pod != nil {
		started = pod.container().State.Running.StartedAt.Time
	}
	switch {
	case wanted.IsManagedCluster():
		f = v.cluster().podsFinding(d)
	case wanted.HasMembers():
		f = v.group().podsFinding(d)
	default:
		f = v.setFinding(d, serving.name, "Redis pod")
	}
	scope.AgainAt(time.Now().Add(d.Again))
	return f, started
}

// Prune removes the scope's servers that are not among those given, and that no other tier uses.
func Prune(scope *kube.Scope, keep []plan.Server) error {
	var (
		services    corev1.ServiceList
		sets        appsv1.StatefulSetList
		deployments appsv1.DeploymentList
	)
	for _, list := range []client.ObjectList{&services, &sets, &deployments} {
		scope.Find(list, kube.ByOwner, string(scope.Owner.GetUID()))
	}
	ids := slices.Concat(serversOf(services.Items), serversOf(sets.Items), serversOf(deployments.Items))
	slices.Sort(ids)
	isOther := func(user v1alpha1.CacheTier) bool { return user.UID != scope.Owner.GetUID() }
	for _, id := range slices.Compact(ids) {
		if id == "" || slices.ContainsFunc(keep, func(s plan.Server) bool { return s.ID == id }) ||
			slices.ContainsFunc(scope.UsersOf(id), isOther) || scope.LookupErr != nil {
			continue
		}
		if err := removeServer(scope, id); err != nil {
			return err
		}
	}
	return scope.LookupErr
}

func serversOf[T any, P interface {
	*T
	client.Object
}](parts []T) (ids []string) {
	for i := range parts {
		ids = append(ids, objects.ServerOf(P(&parts[i])))
	}
	return ids
}

func removeServer(scope *kube.Scope, id string) error {
	o := observer{Scope: scope, Wanted: Wanted{Server: plan.Server{ID: id}}}
	state, err := o.readObjects(scope.Live)
	if err == nil {
		err = cmp.Or(o.readSecrets(&state, true), o.readShardBudgets(&state))
	}
	for _, part := range state.objects() {
		if err == nil {
			err = scope.Remove(part)
		}
	}
	return err
}

// withoutSource leaves out a connection's own port, which would make each message a new one.
func withoutSource(err error) error {
	if failure, isNet := errors.AsType[*net.OpError](err); isNet {
		return &net.OpError{Op: failure.Op, Net: failure.Net, Addr: failure.Addr, Err: failure.Err}
	}
	return err
}
