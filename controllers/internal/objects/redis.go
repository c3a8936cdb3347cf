package objects

import (
	"cmp"
	"crypto/sha256"
	"fmt"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/internal/tier/plan"
)

// PasswordKey is where a managed Redis's Secret, and a binding, have the password.
const PasswordKey = "password"

// Redis returns the Secret, Service and Deployment of a managed Redis. Its error is a *plan.Problem.
func (p Platform) Redis(namespace string, server plan.Server, password string) ([]client.Object, error) {
	managed, respPort := server.Managed, port{"redis", plan.RESPPort}
	object := meta(namespace, server.ID, managed.OwnerName, "redis")
	selector := map[string]string{RedisLabel: server.ID}
	// The password is in a file, since anyone who may read pods can read their arguments.
	config := fmt.Sprintf("port %d\nbind * -::*\nrequirepass \"%s\"\n%s",
		plan.RESPPort, hexEscaped(password), managed.Settings())
	// Fragmentation and clients' buffers come on top of maxmemory.
	memory := mebibytes(managed.MaxBytes*5/4 + 96*mebibyte)
	pod := p.restrictedPod(corev1.Container{
		Name: "redis", Image: cmp.Or(managed.Spec.Image, p.RedisImage),
		Command: []string{"redis-server", "/etc/cachetier/redis.conf"},
		Ports:   containerPorts(respPort),
		Resources: corev1.ResourceRequirements{
			Limits:   corev1.ResourceList{corev1.ResourceMemory: memory},
			Requests: corev1.ResourceList{corev1.ResourceMemory: memory, corev1.ResourceCPU: resource.MustParse("25m")},
		},
		ReadinessProbe: &corev1.Probe{
			ProbeHandler:  corev1.ProbeHandler{TCPSocket: &corev1.TCPSocketAction{Port: intstr.FromString(respPort.name)}},
			PeriodSeconds: 1, TimeoutSeconds: 5, FailureThreshold: 5,
		},
		VolumeMounts: []corev1.VolumeMount{{Name: "config", MountPath: "/etc/cachetier", ReadOnly: true}},
	}, corev1.Volume{Name: "config", VolumeSource: corev1.VolumeSource{
		Secret: &corev1.SecretVolumeSource{SecretName: server.ID},
	}})

	annotations := map[string]string{restartAnnotation: fmt.Sprintf("%.8x", sha256.Sum256([]byte(config)))}
	d, err := deployment(object, selector, annotations, pod, managed.Spec.PodTemplate)
	if err != nil {
		return nil, err
	}
	// Two at once would each grant the same lease, and each miss the other's invalidations.
	d.Spec.Replicas = new(int32(1))
	d.Spec.Strategy = appsv1.DeploymentStrategy{Type: appsv1.RecreateDeploymentStrategyType}
	return []client.Object{
		secret(object, map[string]string{PasswordKey: password, "redis.conf": config}),
		service(object, selector, respPort),
		d,
	}, nil
}

// hexEscaped keeps a password that somebody has edited from being read as configuration.
func hexEscaped(text string) string {
	var escaped []byte
	for i := range len(text) {
		escaped = fmt.Appendf(escaped, `\x%02x`, text[i])
	}
	return string(escaped)
}
