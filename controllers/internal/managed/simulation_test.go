package managed_test

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"
	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/managed"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

type decider = func(managed.State, managed.Wanted) (managed.Decision, error)

// spec is the settings of a managed Redis, and the password in its Secret unless that is the generated one.
type spec struct{ settings, password string }

func wantedOf(keyspace v1alpha1.Keyspace, settings string) managed.Wanted {
	tier := &v1alpha1.CacheTier{}
	text := "{metadata: {name: t, namespace: shop}, spec: {type: Redis, replicas: 2, keyspace: " + string(keyspace) +
		", redis: {managed: {" + settings + "}}}}"
	if err := yaml.Unmarshal([]byte(text), tier); err != nil {
		panic(err)
	}
	resolved, err := plan.Resolve(tier, nil)
	if err != nil {
		panic(err)
	}
	return managed.Wanted{
		Server: resolved.LevelServers()[0], Namespace: "shop",
		Platform: objects.Platform{CacheImage: "cache:1", RedisImage: "redis:1"},
	}
}

var memberNames = func() []string {
	id := wantedOf(v1alpha1.KeyspaceNative, "").ID
	return []string{plan.MemberName(id, 0), plan.MemberName(id, 1), plan.MemberName(id, 2)}
}()

// change is one edit by a user, to a server that is at rest and full.
type change struct {
	keyspace     v1alpha1.Keyspace
	from, to     spec
	maxServices  int
	cannotResize bool
	seed         uint64
	// isFinal is set for one that cannot be undone. faults bounds how many are tried, unless it is 0.
	isFinal bool
	faults  int
}

// fault happens once, before the call to the cluster or to Redis that has its number.
type fault struct {
	before int
	// endsOperator keeps it away for longer than any probe or Sentinel waits.
	endsOperator, undoes bool
	deletes              string
	// crashes is the set whose Redis ends at once.
	crashes string
}

// call is one of a run with no fault.
type call struct {
	name string
	// deletable are the objects that there are, if the call is the first of its step.
	deletable []string
}

// run is one life of a server, under an operator that remembers nothing from one decision to the next.
type run struct {
	change
	*world
	decide decider
	fault  *fault
	goal   spec
	calls  []call
	last   managed.Decision
	// known are the decisions of a run with no fault, which are the same until there is one.
	known   *[]managed.Decision
	decided int
	away    int
	// patience is how many ticks it may take to settle, if not the usual.
	patience int
}

func (c change) begin(decide decider, known *[]managed.Decision) (*run, error) {
	r := &run{change: c, decide: decide, known: known, world: &world{
		random: rand.New(rand.NewPCG(c.seed, 0)), now: time.Unix(1e9, 0),
		objects: map[string]client.Object{}, pods: map[string]*pod{},
	}}
	r.want(spec{settings: c.from.settings})
	if r.wanted.IsManagedCluster() {
		r.shards = &shards{world: r.world}
	}
	err := r.settle()
	r.want(c.from)
	if err == nil && c.from.password != "" {
		err = r.settle()
	}
	if err != nil {
		return r, fmt.Errorf("before the change: %w", err)
	}
	if r.shards != nil {
		r.shards.seed()
	} else {
		r.writable()[0].exist = true
	}
	r.tick()
	r.tick()
	r.calls, r.history.forks, r.history.events = nil, 0, nil
	r.world.maxServices, r.world.cannotResize = c.maxServices, c.cannotResize
	r.want(c.to)
	return r, nil
}

func (r *run) want(s spec) {
	r.goal, r.wanted = s, wantedOf(r.keyspace, s.settings)
	text, _ := json.Marshal(r.wanted.Server)
	r.wantedPlan = string(text)
	if secret := stored[*corev1.Secret](r.world, r.wanted.ID); secret != nil && s.password != "" {
		secret = secret.DeepCopy()
		secret.Data[objects.PasswordKey] = []byte(s.password)
		r.objects[keyOf(secret)] = secret
	}
}

var errUnsettled = errors.New("it does not settle")

func (r *run) settle() error {
	usual := 150
	if r.shards != nil {
		usual = 400
	}
	for range cmp.Or(r.patience, usual) {
		for range 3 {
			if r.away > 0 || !r.operate() {
				break
			}
		}
		isEnding := slices.ContainsFunc(r.eachPod(), func(p *pod) bool { return p.DeletionTimestamp != nil })
		if r.away <= 0 && r.last.Phase == managed.Serving && len(r.last.Step) == 0 && !isEnding && !r.users.IsRolling &&
			(len(r.writable()) == 1 || r.shards != nil) || r.history.violation != nil {
			return r.history.violation
		}
		r.away--
		r.tick()
	}
	return fmt.Errorf("%w: %s: %s", errUnsettled, r.last.Phase, r.last.Finding.Message)
}

// operate is one decision and its calls. It reports whether there were any.
func (r *run) operate() (acted bool) {
	before := r.last
	isKnown := r.known != nil && (r.fault == nil || r.fault.before >= 0)
	if isKnown && r.decided < len(*r.known) {
		r.last = (*r.known)[r.decided]
	} else {
		var err error
		if r.last, err = r.decide(r.state(), r.wanted); err != nil {
			r.violate("%w", err)
		}
		if isKnown {
			*r.known = append(*r.known, r.last)
		}
	}
	r.decided++
	for _, object := range r.last.Keep {
		if r.objects[keyOf(object)] == nil {
			if !r.call("create "+keyOf(object), !acted) {
				return true
			}
			acted = true
		}
		if r.apply(object) != nil {
			r.last.Phase = managed.Stopped
			return false
		}
	}
	for _, action := range r.last.Step {
		if !r.call(string(r.last.Phase)+": "+describe(action), !acted) {
			return true
		}
		acted = true
		if r.do(action) != nil {
			break
		}
		r.write()
	}
	r.follow()
	// The beginning of a wait counts as a step too.
	if !acted && r.last.Finding != before.Finding && r.last.Phase != managed.Serving {
		return !r.call(string(r.last.Phase)+": wait", true)
	}
	return acted
}

// call is false if a fault ends the step.
func (r *run) call(name string, isFirst bool) bool {
	c := call{name: name}
	if isFirst && r.fault == nil {
		c.deletable = slices.Sorted(maps.Keys(r.objects))
		for _, p := range r.eachPod() {
			c.deletable = append(c.deletable, keyOf(p.Pod))
		}
	}
	f := r.fault
	if f == nil || f.before != len(r.calls) {
		r.calls = append(r.calls, c)
		return true
	}
	r.calls, r.fault, r.last = append(r.calls, call{name: "FAULT"}), &fault{before: -1}, managed.Decision{}
	if f.endsOperator {
		r.away = 40
	}
	if f.undoes {
		r.want(r.from)
	}
	if f.deletes != "" {
		r.harm(f.deletes)
	}
	if f.crashes != "" {
		r.crash(f.crashes)
	}
	return false
}

func (r *run) crash(set string) {
	if p := r.pods[set]; p != nil && p.member != nil {
		r.shards.stop(p, true)
		r.startMember(p)
	}
}

func (r *run) harm(key string) {
	for set, p := range r.pods {
		if key == keyOf(p.Pod) || key == fmt.Sprintf("%T/%s", &appsv1.StatefulSet{}, set) {
			r.deletePod(p)
			for _, p := range r.pods { // a pod that is already ending cannot take its place
				p.isHarmed = p.DeletionTimestamp != nil
			}
		}
	}
	if strings.HasSuffix(key, "Secret/"+r.wanted.ID) { // the new password may have been only there
		r.goal.password = ""
	}
	delete(r.objects, key)
}

// check compares the end with what is wanted.
func (r *run) check() error {
	if r.shards != nil {
		if r.goal.password != "" && r.goal.password != r.users.Password {
			return errors.New("at the end, the password is another")
		}
		return r.shards.check(r.last)
	}
	w, serving := r.wanted, r.writable()[0]
	p, parts, pods := r.podOf(serving), 4, 1
	if w.HasMembers() {
		parts, pods = 11, 3
	}
	listeners := objects.ListenersOf(w.Server)
	service := stored[*corev1.Service](r.world, w.ID)
	var wrong []error
	expect := func(what string, holds bool) {
		if !holds {
			wrong = append(wrong, errors.New("at the end, "+what))
		}
	}
	expect(fmt.Sprint("the objects are ", slices.Sorted(maps.Keys(r.objects))),
		len(r.objects) == parts && len(r.pods) == pods)
	expect("the entries are gone", serving.exist || r.history.isLost)
	expect("the Service leads elsewhere", objects.ServingOf(service) == p.Labels[objects.RedisSetLabel])
	expect("the ports are others", objects.ListenersAt(service) == listeners &&
		(serving.listeners == listeners || w.HasMembers() && serving.listeners.Plain == listeners.Plain))
	expect("the size is another", serving.MaxBytes == w.Managed.MaxBytes)
	expect("writes are held", !r.now.Before(serving.pausedUntil))
	expect("the password is another", slices.Contains(serving.passwords, r.users.Password) &&
		(r.goal.password == "" || r.goal.password == r.users.Password))
	for _, p := range r.pods {
		expect("the image is another", imageOf(p) == w.Managed.Spec.Image || w.Managed.Spec.Image+imageOf(p) == "redis:1")
	}
	for i, name := range memberNames[:len(w.Members)*3/2] {
		expect("a member has another address",
			stored[*corev1.Service](r.world, name).Spec.ClusterIP == r.mountedConfig().Hosts[i])
	}
	return errors.Join(wrong...)
}

// try runs the change with a fault, which may be nil.
func (c change) try(decide decider, known *[]managed.Decision, f *fault) (*run, error) {
	r, err := c.begin(decide, known)
	if err != nil {
		return nil, err
	}
	r.fault = f
	if err = r.settle(); err == nil {
		err = r.check()
	}
	if err != nil {
		var names []string
		for _, call := range r.calls[:min(len(r.calls), 100)] {
			names = append(names, call.name)
		}
		err = fmt.Errorf("%w\nwith %+v, after: %s", err, f, strings.Join(names, ", "))
	}
	return r, err
}

// simulate ends the operator before each call, with and without an undo, and undoes the change and deletes each
// object before each step. It returns the first failure, and how many runs there were.
func (c change) simulate(decide decider) (runs int, err error) {
	var known []managed.Decision
	plain, err := c.try(decide, &known, nil)
	isBlocked := c.maxServices > 0 && errors.Is(err, errUnsettled)
	if err != nil && !isBlocked {
		return 1, err
	}
	var faults []fault
	for i, call := range plain.calls {
		if isBlocked {
			if i < 10 {
				faults = append(faults, fault{before: i, undoes: true})
			}
			continue
		}
		faults = append(faults, fault{before: i, endsOperator: true}, fault{before: i, endsOperator: true, undoes: true},
			fault{before: i, undoes: true})
		for _, key := range call.deletable {
			faults = append(faults, fault{before: i, deletes: key})
			if _, set, isSet := strings.Cut(key, "StatefulSet/"); isSet && plain.shards != nil {
				faults = append(faults, fault{before: i, crashes: set})
			}
		}
	}
	faults = slices.DeleteFunc(faults, func(f fault) bool { return f.undoes && c.isFinal })
	if c.faults > 0 {
		plain.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		faults = faults[:min(len(faults), c.faults)]
	}
	for i, f := range faults {
		if _, err := c.try(decide, &known, &f); err != nil {
			return i + 2, err
		}
	}
	return len(faults) + 1, nil
}
