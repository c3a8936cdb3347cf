package objects

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/intstr"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	// groupLabel is on the pods of a managed Redis in mode Sentinel or Cluster, with its name.
	groupLabel       = "cachetier.dev/redis-group"
	memberAnnotation = "cachetier.dev/redis-member"
)

var memberPorts = []port{
	{"resp", plan.RESPPort}, {"resp-tls", plan.RedisTLSPort}, {"sentinel", sentinel.Port}, metricsPort,
}

// GroupSecretName is the Secret that the members mount.
func GroupSecretName(id string) string { return id + ".group" }

// GroupSecret has a group's config, and the certificate and key that go with it.
func GroupSecret(namespace string, server plan.Server, config sentinel.Config, key string) *corev1.Secret {
	text, _ := json.Marshal(config) // no field has a type that could fail
	return secret(redisMeta(namespace, GroupSecretName(server.ID), server), map[string]string{
		sentinel.ConfigFile: string(text), sentinel.CertFile: config.Cert, sentinel.KeyFile: key,
	})
}

// GroupOf reads a GroupSecret. Both results are empty for one that is missing or damaged.
func GroupOf(data map[string][]byte) (config sentinel.Config, login RedisLogin) {
	if json.Unmarshal(data[sentinel.ConfigFile], &config) != nil {
		return sentinel.Config{}, login
	}
	return config, RedisLogin{config.Current, config.Cert, string(data[sentinel.KeyFile]), config.Password}
}

// MemberService gives a member an address that outlasts its pods. It leads to a pod that is not ready too,
// since the members need each other to get there.
func MemberService(namespace string, server plan.Server, member int) *corev1.Service {
	name := plan.MemberName(server.ID, member)
	s := service(redisMeta(namespace, name, server), map[string]string{RedisSetLabel: name}, memberPorts...)
	s.Spec.PublishNotReadyAddresses = true
	for i, protocol := range []string{"redis", "tls", "tls", "http"} {
		s.Spec.Ports[i].AppProtocol = &protocol
	}
	return s
}

// GroupBudget lets one member go at a time, and none while another is still catching up.
func GroupBudget(namespace string, server plan.Server) *policyv1.PodDisruptionBudget {
	return budgetOf(redisMeta(namespace, server.ID, server), map[string]string{groupLabel: server.ID}, sentinel.Members-1)
}

func budgetOf(object metav1.ObjectMeta, pods map[string]string, needed int32) *policyv1.PodDisruptionBudget {
	return &policyv1.PodDisruptionBudget{
		ObjectMeta: object,
		Spec: policyv1.PodDisruptionBudgetSpec{
			Selector:     &metav1.LabelSelector{MatchLabels: pods},
			MinAvailable: new(intstr.FromInt32(needed)), UnhealthyPodEvictionPolicy: new(policyv1.AlwaysAllow),
		},
	}
}

// MemberSet runs one member. With a set for each, a change that does not work stays out of the template
// from which the others' next pods are made. Its error is a *plan.Problem.
func (p Platform) MemberSet(namespace string, server plan.Server, member int) (*appsv1.StatefulSet, error) {
	template, err := p.memberTemplate(namespace, server, member)
	if err != nil {
		return nil, err
	}
	c := RedisContainerOf(&template.Spec)
	revision := memberRevision(template, ShortImageName(c.Image), programOf(&template.Spec))
	template.Annotations[RedisRevisionAnnotation] = revision

	// What follows is no reason to replace a member that runs, so the revision does not cover it.
	if last := len(c.Command) - 1; loadsModules(server, c.Image) && last > 0 && c.Command[0] == ownProgram {
		c.Command = slices.Insert(c.Command, last, "--modules")
	}
	if hasRedis(server, member) {
		leaveRoomToFork(c, server)
	}
	name := plan.MemberName(server.ID, member)
	if server.IsManagedCluster() {
		name = plan.ShardMemberName(server.ID, member)
	}
	return setOfOne(redisMeta(namespace, name, server), template), nil
}

func hasRedis(server plan.Server, member int) bool {
	return member < plan.MemberServers || server.IsManagedCluster()
}

// IsCurrentMember reports whether a member's pod or template is as wanted, but for the release of our own program.
// So an upgrade of the operator restarts no Redis.
func (p Platform) IsCurrentMember(
	namespace string, server plan.Server, member int, annotations map[string]string, pod *corev1.PodSpec,
) bool {
	template, err := p.memberTemplate(namespace, server, member)
	if err != nil {
		return false
	}
	program := programOf(pod)
	revision, image := annotations[RedisRevisionAnnotation], RedisContainerOf(&template.Spec).Image
	return revision == memberRevision(template, ShortImageName(image), program) ||
		revision == memberRevision(template, image, program)
}

// IsMember takes the annotations of a pod or template.
func IsMember(annotations map[string]string) bool { return annotations[memberAnnotation] != "" }

func installerOf(pod *corev1.PodSpec) *corev1.Container {
	for i := range pod.InitContainers {
		if pod.InitContainers[i].Name == installContainer {
			return &pod.InitContainers[i]
		}
	}
	return nil
}

func programOf(pod *corev1.PodSpec) string {
	return cmp.Or(installerOf(pod), &corev1.Container{}).Image
}

func memberRevision(template *corev1.PodTemplateSpec, image, program string) string {
	template = template.DeepCopy()
	RedisContainerOf(&template.Spec).Image = image
	if installer := installerOf(&template.Spec); installer != nil {
		installer.Image = program
	}
	return digestOf(template)
}

func (p Platform) memberTemplate(namespace string, server plan.Server, member int) (*corev1.PodTemplateSpec, error) {
	template, err := redisTemplate(namespace, server, p.memberPodSpec(server, member))
	if err != nil {
		return nil, err
	}
	// What podTemplate asks for is meant for a Redis. A quota may insist on the limit of CPU everywhere.
	c, small := RedisContainerOf(&template.Spec), redisResources(memberMemory)
	if limit, has := c.Resources.Limits[corev1.ResourceCPU]; has {
		small.Limits[corev1.ResourceCPU] = limit
		if limit.Cmp(*small.Requests.Cpu()) < 0 {
			small.Requests[corev1.ResourceCPU] = limit
		}
	}
	if !hasRedis(server, member) {
		c.Resources = small
	}
	if installer := installerOf(&template.Spec); installer != nil {
		installer.Resources = small
	}
	template.Labels[groupLabel], template.Annotations[memberAnnotation] = server.ID, fmt.Sprint(member)
	if server.IsManagedCluster() {
		maps.Copy(template.Labels, shardOf(server, member))
	}
	return template, nil
}

func (p Platform) memberPodSpec(server plan.Server, member int) corev1.PodSpec {
	command := []string{ownProgram, "member", "--work-dir", workFolder, "--index", fmt.Sprint(member)}
	if hasRedis(server, member) {
		command = append(command, "--max-bytes", fmt.Sprint(server.Managed.MaxBytes))
	}
	image := cmp.Or(server.Managed.Spec.Image, p.RedisImage)
	pod := p.restrictedPod(corev1.Container{
		Name: RedisContainer, Image: image, Command: append(command, "--"),
		Ports: containerPorts(memberPorts...), Resources: redisResources(redisMemory(server.Managed.MaxBytes) + memberMemory),
		ReadinessProbe: probe(sentinel.ReadyPath, 1, 3), LivenessProbe: probe(sentinel.StatusPath, 5, 5),
		VolumeMounts: []corev1.VolumeMount{{Name: "config", MountPath: plan.MountPath, ReadOnly: true}},
	}, corev1.Volume{Name: "config", VolumeSource: corev1.VolumeSource{
		Secret: &corev1.SecretVolumeSource{SecretName: GroupSecretName(server.ID)},
	}})
	p.installOwnProgram(&pod)
	// A node that is cordoned or lost still counts, so a member waits for its own and does not join another's.
	group := &metav1.LabelSelector{MatchLabels: map[string]string{groupLabel: server.ID}}
	pod.TopologySpreadConstraints = []corev1.TopologySpreadConstraint{
		{MaxSkew: 1, TopologyKey: corev1.LabelHostname, WhenUnsatisfiable: corev1.DoNotSchedule, LabelSelector: group},
		{MaxSkew: 1, TopologyKey: corev1.LabelTopologyZone, WhenUnsatisfiable: corev1.ScheduleAnyway, LabelSelector: group},
	}
	if server.IsManagedCluster() {
		joinCluster(&pod, server, member)
	}
	return pod
}
