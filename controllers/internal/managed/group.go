package managed

import (
	"cmp"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// groupInterval is there because a failover need not change any object.
const groupInterval = 10 * time.Second

var awaitingGroup = finding.Waiting("the standalone Redis serves until the new Redis pods and cache pods are up")

// group is the server of mode Sentinel. Its members choose their master, and the cache pods find it.
// The operator gives them their objects, replaces one at a time, and names only their first master.
type group struct {
	*view
	members
}

func (v *view) group() group {
	g := group{view: v}
	for i, name := range v.memberNames {
		g.members[i] = member{index: i, name: name, set: v.Sets[name], pod: v.running(name)}
	}
	return g
}

func (g group) setName() string {
	if master := g.serving(); master >= 0 {
		return g.members[master].name
	}
	return g.members[max(g.memberIndex(g.routed()), 0)].name
}

func (g group) pods() (pods []*Pod) {
	for _, m := range g.members {
		pods = append(pods, g.Pods[m.name]...)
	}
	return pods
}

// parts are what it has beside its sets. The Services are last, since they are how the rest is found.
func (g group) parts() (parts []client.Object) {
	if secret := g.Secrets[objects.GroupSecretName(g.ID)]; secret != nil {
		parts = append(parts, secret)
	}
	if g.Budget != nil {
		parts = append(parts, g.Budget)
	}
	for _, m := range g.members {
		if service := g.Services[m.name]; service != nil {
			parts = append(parts, service)
		}
	}
	return parts
}

func (g group) master() *Pod {
	if master := g.serving(); master >= 0 {
		return g.members[master].pod
	} else if !g.hasHadMaster() {
		return g.members[0].pod
	}
	return nil
}

func (g group) listeners() objects.Listeners {
	return g.listenersInUse(cmp.Or(g.routedListeners(), objects.Listeners{Plain: g.mounted.Plain, TLS: true}))
}

func (g group) hasTakenOver() bool {
	if g.hasHadMaster() || g.mounted.Name != "" && !g.mounted.Standby || g.isPromoted(g) {
		return true
	}
	for _, s := range g.standalones() {
		if g.memberIndex(s.set().follows()) >= 0 && created(s).After(created(g)) { // only a holder gets a successor
			return true
		}
	}
	for name, pods := range g.Pods {
		if g.memberIndex(name) < 0 && !g.allGone(pods) {
			return false
		}
	}
	return len(g.standalones()) == 0 && !g.members[0].pod.hasRecord()
}

// isEmpty takes the deletion of all three sets as the user's word that the entries may go.
func (g group) isEmpty() bool { return len(g.sets()) == 0 || !g.mayHaveEntries() }

func (g group) update(d *Decision) bool {
	if !g.HasMembers() {
		return false
	}
	config := configure(g, d, false)
	d.service = g.serviceFor(g)
	reportGroup(g, d, config)
	keepMembers(g, d, config)
	if before := g.routed(); d.Step == nil && before != g.setName() && g.isRoutedTo(g) {
		// The Service follows the master for programs that know nothing else.
		d.take(toChange("follow the master of", g.ID), Tell{finding.Fine("RedisFailover",
			"the Redis pod %s-0 is the master, in place of %s-0", g.setName(), before)})
	}
	return true
}

func (g group) hold(d *Decision) {
	d.service = g.serviceFor(g)
	if len(g.sets()) == 0 {
		return
	}
	config := configure(g, d, false)
	for i, m := range g.members {
		if m.set != nil {
			d.keep(withAddress(m.set.unchanged(), config.Hosts[i]))
		}
	}
}

func (g group) prepare(d *Decision, _ server) bool {
	config := configure(g, d, true)
	f := g.podsFinding(d)
	keepMembers(g, d, config)
	if d.Step == nil && g.allWork(true) && g.isConfiguredWith(config) {
		return true
	}
	if f.IsFine() || f.Reason == finding.ReasonProgressing {
		f = awaitingGroup
	}
	d.report(Preparing, f)
	d.againIn(2 * time.Second)
	return false
}

func (g group) mayCopy(d *Decision) bool {
	master, isHolder := g.master(), !g.HasMembers()
	isUp := master != nil && master.Member != nil && master.Member.Role != sentinel.Stopped
	switch {
	case isUp && g.usersHaveMode() && (!isHolder || g.serving() >= 0 && g.isConfiguredWith(g.mounted)):
		return true
	case isHolder:
		d.report(Preparing, finding.Waiting("the Redis pods of mode Sentinel stay until they have a master, and "+
			"the cache pods are up to date; to go on without the entries, delete their three StatefulSets"))
	default:
		d.report(Preparing, awaitingGroup)
	}
	return false
}

func (g group) isClosed() bool {
	pod := g.master()
	return pod != nil && pod.isMaster() && pod.Redis.IsClosed || !g.hasHadMaster() && g.isPromoted(g)
}

func (g group) open() []Action {
	if g.hasHadMaster() {
		return []Action{Listen{g.master(), objects.Listeners{Plain: g.mounted.Plain, TLS: true}}}
	}
	first := Announce{Group: groupOf(g)}
	for i, m := range g.members {
		if m.pod != nil {
			first.Hosts[i] = m.pod.Status.PodIP
		}
	}
	return []Action{first}
}

// commit waits for the members' word. Until then, only the record shows where the entries are.
func (g group) commit() []Action {
	if pod := g.members[0].pod; pod.hasRecord() && g.hasHadMaster() && !g.mounted.Standby {
		return []Action{annotate(pod, copyAnnotation, "")}
	}
	return nil
}

// accepts reports whether every member that answers has a password. One that does not
// answer is no master for long, and gets the password with its next config.
func (g group) accepts(password string) bool {
	answers := slices.ContainsFunc(g.members[:], func(m member) bool { return m.status() != nil })
	isReady := slices.ContainsFunc(g.sets(), func(set *Set) bool { return set.IsReady })
	return g.mounted.Next == password && g.isConfiguredWith(g.mounted) && (answers || !isReady)
}

func memberNames(id string) (names []string) {
	for i := range sentinel.Members {
		names = append(names, plan.MemberName(id, i))
	}
	return names
}
