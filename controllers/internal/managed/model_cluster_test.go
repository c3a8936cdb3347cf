package managed_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/managed"
	"github.com/cachetier/cachetier/controllers/internal/objects"
)

// world is a model of Kubernetes, of the servers in its pods, and of cache pods that write all the time.
// A tick is a second. Stored objects are replaced and never changed, so that a State stays as it was read.
type world struct {
	random     *rand.Rand
	now        time.Time
	serial     int
	wanted     managed.Wanted
	wantedPlan string

	objects map[string]client.Object
	// pods are by the name of their set.
	pods map[string]*pod
	// maxServices is a quota, unless it is 0.
	maxServices  int
	cannotResize bool
	takenAddress string

	users   users
	history history
	// shards is nil in any mode but Cluster.
	shards *shards
}

type pod struct {
	*corev1.Pod
	// startsIn and endsIn are in ticks.
	startsIn, endsIn int
	isHarmed         bool
	redis            *redis
	member           *member
}

func (p *pod) change(edit func(*corev1.Pod)) {
	p.Pod = p.DeepCopy()
	edit(p.Pod)
}

func keyOf(object client.Object) string {
	return reflect.TypeOf(object).String() + "/" + object.GetName()
}

func stored[T client.Object](w *world, name string) (object T) {
	object, _ = w.objects[reflect.TypeFor[T]().String()+"/"+name].(T)
	return object
}

func (w *world) unique() int {
	w.serial++
	return w.serial
}

func (w *world) eachPod() (pods []*pod) {
	for _, set := range slices.Sorted(maps.Keys(w.pods)) {
		pods = append(pods, w.pods[set])
	}
	return pods
}

func (w *world) count(kind string) (n int) {
	for key := range w.objects {
		if strings.Contains(key, "."+kind+"/") {
			n++
		}
	}
	return n
}

func (w *world) apply(wanted client.Object) error {
	// Only its own fields change below, and a deep copy would take most of the simulation's time.
	shallow := reflect.New(reflect.TypeOf(wanted).Elem())
	shallow.Elem().Set(reflect.ValueOf(wanted).Elem())
	object, before := shallow.Interface().(client.Object), w.objects[keyOf(wanted)]
	object.SetCreationTimestamp(metav1.NewTime(w.now))
	if before != nil {
		object.SetCreationTimestamp(before.GetCreationTimestamp())
	}
	switch object := object.(type) {
	case *corev1.Service:
		switch {
		case before != nil:
			object.Spec.ClusterIP = before.(*corev1.Service).Spec.ClusterIP
		case w.maxServices > 0 && w.count("Service") >= w.maxServices:
			return errors.New("exceeded quota")
		case object.Spec.ClusterIP == "":
			object.Spec.ClusterIP = fmt.Sprint("10.96.0.", w.unique())
		case object.Spec.ClusterIP == w.takenAddress:
			return errors.New("already allocated")
		}
	case *appsv1.StatefulSet:
		if before != nil {
			object.Status = before.(*appsv1.StatefulSet).Status
		}
	}
	w.objects[keyOf(object)] = object
	return nil
}

// remove is also the garbage collector.
func (w *world) remove(object client.Object) {
	delete(w.objects, keyOf(object))
	if _, isSet := object.(*appsv1.StatefulSet); isSet && w.pods[object.GetName()] != nil {
		w.deletePod(w.pods[object.GetName()])
	}
}

func (w *world) deletePod(p *pod) {
	if p.DeletionTimestamp == nil {
		p.endsIn = 1 + w.random.IntN(2)
		p.change(func(p *corev1.Pod) { p.DeletionTimestamp = new(metav1.NewTime(w.now.Add(30 * time.Second))) })
	}
}

func (w *world) tick() {
	w.now = w.now.Add(time.Second)
	for _, key := range slices.Sorted(maps.Keys(w.objects)) {
		if set, isSet := w.objects[key].(*appsv1.StatefulSet); isSet && w.pods[set.Name] == nil {
			p := &corev1.Pod{ObjectMeta: set.Spec.Template.ObjectMeta, Spec: set.Spec.Template.Spec}
			p.Name, p.UID, p.CreationTimestamp = set.Name+"-0", types.UID(fmt.Sprint(w.unique())), metav1.NewTime(w.now)
			p.Spec.NodeName = set.Name
			if w.shards != nil {
				p.Spec.NodeName = placeOf(objects.ClusterMemberOf(p.ObjectMeta))
			}
			w.pods[set.Name] = &pod{Pod: p, startsIn: 1 + w.random.IntN(2)}
		}
	}
	for _, p := range w.eachPod() {
		w.kubelet(p)
	}
	if w.shards != nil {
		w.shards.tick()
	} else {
		w.tickMembers()
		w.tickServers()
	}
	w.users.tick()
	w.write()
}

func (w *world) kubelet(p *pod) {
	switch {
	case p.DeletionTimestamp != nil:
		p.endsIn--
		if p.endsIn <= 0 && w.mayLeave(p) {
			w.stop(p)
			delete(w.pods, p.Labels[objects.RedisSetLabel])
		}
	case p.Status.PodIP != "":
		c := objects.RedisContainerOf(&p.Spec)
		if fmt.Sprint(c.Resources.Limits.Memory()) != fmt.Sprint(p.Status.ContainerStatuses[0].Resources.Limits.Memory()) {
			p.change(func(p *corev1.Pod) { p.Status.ContainerStatuses[0].Resources = &c.Resources })
		}
	case p.startsIn > 0:
		p.startsIn--
	case w.start(p):
		p.change(func(p *corev1.Pod) {
			p.Status.PodIP = "10.244.0." + string(p.UID)
			p.Status.ContainerStatuses = []corev1.ContainerStatus{{
				Name: objects.RedisContainer, Started: new(true), Resources: &objects.RedisContainerOf(&p.Spec).Resources,
				State: corev1.ContainerState{Running: &corev1.ContainerStateRunning{}},
			}}
		})
	}
}

func (w *world) secret(name string) map[string][]byte {
	if secret := stored[*corev1.Secret](w, name); secret != nil {
		return secret.Data
	}
	return nil
}

// state is what Observe would read. It remembers nothing, as if the operator had just started.
func (w *world) state() managed.State {
	s := managed.State{
		Now: w.now, Sets: map[string]*managed.Set{}, Pods: map[string][]*managed.Pod{},
		Services: map[string]*corev1.Service{}, Secrets: map[string]*corev1.Secret{}, Users: []managed.User{w.users.User},
		ShardBudgets: map[string]*policyv1.PodDisruptionBudget{},
	}
	fresh := fmt.Sprint("fresh", w.now.Unix())
	s.Fresh = objects.RedisLogin{Password: fresh, Members: fresh, Cert: fresh, Key: fresh}
	for _, object := range w.objects {
		switch object := object.(type) {
		case *appsv1.StatefulSet:
			p := w.pods[object.Name]
			isReady := p != nil && p.Status.PodIP != "" && (p.member == nil || p.member.status.Ready)
			s.Sets[object.Name] = &managed.Set{Object: object, Template: &object.Spec.Template, IsReady: isReady, IsSeen: true}
		case *corev1.Service:
			s.Services[object.Name] = object
		case *corev1.Secret:
			s.Secrets[object.Name] = object
		case *policyv1.PodDisruptionBudget:
			if object.Name == w.wanted.ID {
				s.Budget = object
			} else {
				s.ShardBudgets[object.Name] = object
			}
		}
	}
	for set, p := range w.pods {
		s.Pods[set] = []*managed.Pod{w.ask(p)}
	}
	return s
}
