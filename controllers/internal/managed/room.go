package managed

import (
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
)

// Redis forks to send a copy, and each page that is written meanwhile is held twice. A pod that we size has room for
// that. One of an earlier release or with the user's own limit may not, and the kernel would end the only copy.

const (
	// roomAnnotation has the time at which a higher limit was asked for.
	roomAnnotation = "cachetier.dev/making-room"
	// pausedAnnotation is on a pod from before its writes are held, until they go on.
	pausedAnnotation = "cachetier.dev/paused"
	// slowestCopy is in bytes a second. A pause must outlast the fork, even if the operator ends.
	slowestCopy = 10 << 20
)

// beginCopy takes the step that forks a holder, once that is safe.
func beginCopy(v *view, d *Decision, ifFailed obstacle, from *Pod, step ...Action) {
	switch makeRoom(v, d, from) {
	case resized:
		d.take(ifFailed, step...)
	case resizing:
	case cannotResize:
		if objects.IsMember(from.Annotations) { // its Sentinels would take a pause for a failure
			reportNoRoom(d, from, "delete the three StatefulSets to go on without the entries")
			return
		}
		pause := linkTimeout + time.Duration(from.Redis.Used/slowestCopy)*time.Second
		d.take(ifFailed, append([]Action{annotate(from, pausedAnnotation, "true"), PauseWrites{from, pause}}, step...)...)
	}
}

func resumeWrites(v *view, d *Decision, holder server) {
	pod := holder.master()
	if pod == nil || pod.Annotations[pausedAnnotation] == "" {
		return
	}
	d.AtRest = false
	d.againIn(pollInterval)
	isCopying := func(s server) bool {
		to := s.master()
		return to != nil && to.Redis != nil && to.Redis.IsReplica() && !to.Redis.IsLinked
	}
	if pod.Redis != nil && !pod.Redis.IsForking && !slices.ContainsFunc(v.servers(), isCopying) {
		d.take(toChange("resume the writes to", holder.setName()), PauseWrites{Pod: pod}, annotate(pod, pausedAnnotation, ""))
	}
}

func hasRoomNow(pod *Pod) bool {
	resources := pod.resources()
	limit := resources.Limits.Memory()
	return limit.IsZero() || limit.Cmp(objects.MemoryToFork(pod.Pod, pod.Redis.Resident, pod.Redis.MaxBytes)) >= 0
}

// makeRoom raises a running pod's memory limit to what a fork may need.
func makeRoom(v *view, d *Decision, pod *Pod) resizeOutcome {
	if hasRoomNow(pod) {
		return resized
	}
	resources := pod.resources()
	began, _ := time.Parse(time.RFC3339, pod.Annotations[roomAnnotation])
	switch age := v.Now.Sub(began); {
	case age > cheapRetry:
		// It may be full by the time that the kubelet is done.
		limit := objects.MemoryToFork(pod.Pod, max(pod.Redis.Resident, pod.Redis.MaxBytes)*9/8, pod.Redis.MaxBytes)
		resources.Limits[corev1.ResourceMemory] = limit
		if pod.Status.QOSClass == corev1.PodQOSGuaranteed {
			resources.Requests[corev1.ResourceMemory] = limit
		}
		since := func(t time.Time) Annotate { return annotate(pod, roomAnnotation, t.Format(time.RFC3339)) }
		d.take(toChange("make room to copy", pod.Labels[objects.RedisSetLabel]),
			Resize{pod, resources, since(v.Now.Add(-resizeTimeout))}, since(v.Now))
	case age >= resizeTimeout:
		return cannotResize
	}
	d.report(MakingRoom, finding.Waiting("raising the memory limit of the Redis pod %s, to send a copy", pod.Name))
	d.againIn(pollInterval)
	return resizing
}

func reportNoRoom(d *Decision, pod *Pod, otherwise string) {
	resources := pod.resources()
	d.report(Stopped, finding.Wrong(reasonHandoverFailed,
		"the Redis pod %s still serves, but its memory limit of %s has no room to send a copy, and cannot be raised "+
			"while it runs; that needs Kubernetes 1.33 and room in the quota. Otherwise %s",
		pod.Name, resources.Limits.Memory(), otherwise))
}

// resources are those that are in force.
func (p *Pod) resources() corev1.ResourceRequirements {
	if inForce := p.container().Resources; inForce != nil {
		return *inForce.DeepCopy()
	}
	return *objects.RedisContainerOf(&p.Spec).Resources.DeepCopy()
}
