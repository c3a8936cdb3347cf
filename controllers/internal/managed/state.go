package managed

import (
	"maps"
	"slices"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// lostAfter is how long past its grace period a pod may remain, before its node counts as lost.
const lostAfter = 5 * time.Second

// State is all that is known of one managed Redis at one time. Of the objects that are being deleted, it has only pods.
type State struct {
	Now time.Time
	// Sets, Services and Secrets are by name, and Pods by the name of their set.
	Sets     map[string]*Set
	Pods     map[string][]*Pod
	Services map[string]*corev1.Service
	Secrets  map[string]*corev1.Secret
	Budget   *policyv1.PodDisruptionBudget
	Policy   *networkingv1.NetworkPolicy
	Users    []User
	// ShardBudgets are those of a Cluster, by name.
	ShardBudgets map[string]*policyv1.PodDisruptionBudget

	// Remembered is the login that this operator last saw, and Fresh is one to fall back on.
	Remembered, Fresh objects.RedisLogin
	// Vanished is a pod that was deleted by force while it served, and whose Redis still runs.
	Vanished *Pod
}

// Set is a StatefulSet of one pod, or the Deployment that release 0.1.0 made in its place.
type Set struct {
	client.Object
	Template *corev1.PodTemplateSpec
	// IsSeen is set once its controller has seen the template.
	IsReady, IsSeen bool
	// Refusal is why its pod cannot be created.
	Refusal string
}

// Pod is one that the cluster has, with what its programs say. What they did not say is unknown, and not absent.
type Pod struct {
	*corev1.Pod
	// Redis is nil if it gave no answer, and Silence is why.
	Redis   *redisadmin.Info
	Silence error
	// IsVouchedFor is read only where [Vouch] may be due.
	IsVouchedFor bool
	// Member is nil for a standalone pod, and for a member that gave no answer.
	Member *sentinel.Status
	// Node is nil unless a member of a Cluster has a Redis that answered in full.
	Node *redisadmin.Node
}

// User is a tier whose plan has the server.
type User struct {
	Plan string
	// IsRolling is set while it has a pod of an earlier template, even one that is draining.
	IsRolling bool
	// Password is what its pods were given. It is read only while the server's own Secret is missing.
	Password string
}

// objects has the Services last, since they are how the rest is found.
func (s *State) objects() (all []client.Object) {
	for _, name := range slices.Sorted(maps.Keys(s.Sets)) {
		all = append(all, s.Sets[name].Object)
	}
	for _, secret := range s.Secrets {
		all = append(all, secret)
	}
	if s.Budget != nil {
		all = append(all, s.Budget)
	}
	for _, budget := range s.ShardBudgets {
		all = append(all, budget)
	}
	if s.Policy != nil {
		all = append(all, s.Policy)
	}
	for _, service := range s.Services {
		all = append(all, service)
	}
	return all
}

func (s *State) secretData(name string) map[string][]byte {
	if secret := s.Secrets[name]; secret != nil {
		return secret.Data
	}
	return nil
}

// running returns the pod of a set whose container runs, if any. It prefers one that is not being deleted.
func (s *State) running(set string) (found *Pod) {
	for _, pod := range s.Pods[set] {
		if pod.runs() && !s.isOverdue(pod.Pod) && (found == nil || found.DeletionTimestamp != nil) {
			found = pod
		}
	}
	return found
}

// isOverdue is true of a pod whose end no kubelet confirms.
func (s *State) isOverdue(pod *corev1.Pod) bool {
	return pod.DeletionTimestamp != nil && s.Now.Sub(pod.DeletionTimestamp.Time) >= lostAfter
}

func (s *State) allGone(pods []*Pod) bool {
	return !slices.ContainsFunc(pods, func(pod *Pod) bool { return !s.isOverdue(pod.Pod) })
}

func (s *State) usersAreRolling() bool {
	return slices.ContainsFunc(s.Users, func(u User) bool { return u.IsRolling })
}

func (s *Set) follows() string { return s.GetLabels()[objects.FollowsLabel] }

// unchanged is the set as it can be applied again, which keeps its owners current.
func (s *Set) unchanged() client.Object {
	object := metav1.ObjectMeta{Namespace: s.GetNamespace(), Name: s.GetName(), Labels: maps.Clone(s.GetLabels())}
	if d, isDeployment := s.Object.(*appsv1.Deployment); isDeployment {
		return &appsv1.Deployment{ObjectMeta: object, Spec: *d.Spec.DeepCopy()}
	}
	set := &appsv1.StatefulSet{ObjectMeta: object, Spec: *s.Object.(*appsv1.StatefulSet).Spec.DeepCopy()}
	set.Spec.Replicas = new(int32(1))
	return set
}

func (p *Pod) container() corev1.ContainerStatus {
	for _, c := range p.Status.ContainerStatuses {
		if c.Name == objects.RedisContainer {
			return c
		}
	}
	return corev1.ContainerStatus{}
}

func (p *Pod) runs() bool { return p.container().State.Running != nil && p.Status.PodIP != "" }

// isSilent is true of a pod that may have a Redis of which nothing is known.
func (p *Pod) isSilent() bool {
	return p.Redis == nil && (p.Member == nil || p.Member.Role != sentinel.Stopped)
}

func (p *Pod) isMaster() bool { return p.Redis != nil && !p.Redis.IsReplica() }

func (p *Pod) settings() objects.RedisSettings { return objects.RedisSettingsOf(p.Annotations) }
