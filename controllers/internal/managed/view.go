package managed

import (
	"slices"
	"strconv"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// view is what one decision goes by.
type view struct {
	State
	Wanted
	// login is the one that the servers have.
	login objects.RedisLogin
	// mounted is the config in the members' Secret.
	mounted     sentinel.Config
	memberNames []string
	// wantedPod and wantedMembers are there once the holder needs no repair, which a mistake in the spec must not stop.
	wantedPod     *objects.RedisPod
	wantedMembers []*appsv1.StatefulSet
}

func newView(state State, wanted Wanted) *view {
	v := &view{State: state, Wanted: wanted, login: state.login(wanted), memberNames: memberNames(wanted.ID)}
	v.mounted, _ = objects.GroupOf(v.secretData(objects.GroupSecretName(v.ID)))
	return v
}

// memberIndex is negative for the name of a standalone set.
func (v *view) memberIndex(set string) int { return slices.Index(v.memberNames, set) }

func (v *view) buildWanted() (err error) {
	v.wantedPod, err = v.Platform.RedisPod(v.Namespace, v.Server, v.login)
	switch {
	case v.IsManagedCluster():
		v.wantedMembers = make([]*appsv1.StatefulSet, max(v.Managed.Shards(), v.recordedShards())*plan.MemberServers)
	case v.HasMembers():
		v.wantedMembers = make([]*appsv1.StatefulSet, sentinel.Members)
	}
	for i := 0; i < len(v.wantedMembers) && err == nil; i++ {
		v.wantedMembers[i], err = v.Platform.MemberSet(v.Namespace, v.Server, i)
	}
	return err
}

// routed is the set that the Service leads to. It is empty if there is no Service.
func (v *view) routed() string {
	if service := v.Services[v.ID]; service != nil {
		return objects.ServingOf(service)
	}
	return ""
}

func (v *view) isRoutedTo(s server) bool {
	return v.routed() != "" && sameAs(s)(v.serverOf(v.routed()))
}

// routedListeners are the Service's ports.
func (v *view) routedListeners() (listeners objects.Listeners) {
	if service := v.Services[v.ID]; service != nil {
		listeners = objects.ListenersAt(service)
	}
	return listeners
}

func (v *view) serviceFor(s server) *corev1.Service {
	return objects.RedisService(v.Namespace, v.Server, s.setName(), s.listeners())
}

// listenersInUse is the wanted listener, and the other one while it is open and a cache pod may need it.
func (v *view) listenersInUse(open objects.Listeners) objects.Listeners {
	wanted, otherPort := objects.ListenersOf(v.Server), plan.RedisTLSPort
	if wanted.TLS {
		otherPort = plan.RESPPort
	}
	other := strconv.Quote(plan.Address(plan.Host(v.Namespace, v.ID), otherPort))
	if slices.ContainsFunc(v.Users, func(u User) bool { return u.IsRolling || strings.Contains(u.Plan, other) }) {
		return wanted.With(open)
	}
	return wanted
}

// usersHaveMode is true once every cache pod has the wanted mode. Those of either mode reach the server that
// the Service leads to, and only those of mode Sentinel follow a failover.
func (v *view) usersHaveMode() bool {
	return !slices.ContainsFunc(v.Users, func(u User) bool {
		return u.IsRolling || strings.Contains(u.Plan, plan.MemberName(v.ID, 0)) != v.HasMembers()
	})
}

// setFinding says how a set is doing, by Kubernetes alone. what names its pod in a message.
func (v *view) setFinding(d *Decision, name, what string) finding.Finding {
	set := v.Sets[name]
	if set == nil {
		return finding.Waiting("waiting for the %s", what)
	}
	for _, pod := range v.Pods[name] {
		if f, troubled := finding.OfTroubledPod(pod.Pod, what); troubled {
			return f
		} else if pod.DeletionTimestamp != nil {
			return finding.Waiting("waiting for the %s %s to end", what, pod.Name)
		}
	}
	if set.IsReady {
		return finding.Fine(finding.ReasonAvailable, "%s: 1 of 1 ready", what)
	}
	if len(v.Pods[name]) == 0 { // an event wakes nobody
		d.againIn(min(max(v.Now.Sub(set.GetCreationTimestamp().Time), creationDelay), time.Minute))
	}
	if set.Refusal != "" {
		return finding.Wrong(finding.ReasonPodRefused, "the %s cannot be created: %s", what, set.Refusal)
	}
	return finding.Waiting("%s: 0 of 1 ready", what)
}
