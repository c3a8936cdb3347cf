package objects

import (
	"fmt"
	"slices"
	"strconv"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
)

// shardLabel is on the pods of a managed Redis in mode Cluster, with the name of their shard.
const shardLabel = "cachetier.dev/redis-shard"

var clusterPorts = []port{
	{"resp", plan.RESPPort}, {"resp-tls", plan.RedisTLSPort}, {"cluster-bus", rediscluster.BusPort}, metricsPort,
}

// ClusterService leads to every ready member. Cache pods and new members ask there for the addresses of all.
func ClusterService(namespace string, server plan.Server, plain bool) *corev1.Service {
	s := RedisService(namespace, server, "", Listeners{Plain: plain, TLS: true})
	s.Spec.Selector = map[string]string{groupLabel: server.ID}
	return s
}

// ShardBudget lets one of a shard's two pods go, while the other has all its keys.
func ShardBudget(namespace string, server plan.Server, shard int) *policyv1.PodDisruptionBudget {
	name := plan.ShardName(server.ID, shard)
	return budgetOf(redisMeta(namespace, name, server), map[string]string{shardLabel: name}, plan.MemberServers-1)
}

// ClusterMemberOf takes the labels and annotations of a pod or template. It is negative in any other mode.
func ClusterMemberOf(object metav1.ObjectMeta) int {
	member, err := strconv.Atoi(object.Annotations[memberAnnotation])
	if err != nil || object.Labels[shardLabel] == "" {
		return -1
	}
	return member
}

func shardOf(server plan.Server, member int) map[string]string {
	return map[string]string{shardLabel: plan.ShardName(server.ID, member/plan.MemberServers)}
}

// joinCluster makes a member's pod that of a Cluster.
func joinCluster(pod *corev1.PodSpec, server plan.Server, member int) {
	const podIP = "POD_IP"
	c := RedisContainerOf(pod)
	c.Ports = containerPorts(clusterPorts...)
	c.Command = slices.Insert(c.Command, len(c.Command)-1, "--cluster", "--pod-ip", fmt.Sprintf("$(%s)", podIP))
	c.Env = []corev1.EnvVar{{Name: podIP, ValueFrom: &corev1.EnvVarSource{
		FieldRef: &corev1.ObjectFieldSelector{APIVersion: "v1", FieldPath: "status.podIP"},
	}}}
	// A shard's pods must be apart. All pods should be, so that no node has to have most of the masters.
	overall := pod.TopologySpreadConstraints[0]
	overall.WhenUnsatisfiable = corev1.ScheduleAnyway
	for i := range pod.TopologySpreadConstraints {
		pod.TopologySpreadConstraints[i].LabelSelector = &metav1.LabelSelector{MatchLabels: shardOf(server, member)}
	}
	pod.TopologySpreadConstraints = append(pod.TopologySpreadConstraints, overall)
}
