package managed

import (
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
)

// Phase is the state that a server is in. docs/managed-redis.md has a row for each.
type Phase string

// The phases.
const (
	Starting   Phase = "Starting"
	Serving    Phase = "Serving"
	Adjusting  Phase = "Adjusting"
	Resizing   Phase = "Resizing"
	Preparing  Phase = "Preparing"
	MakingRoom Phase = "Making room"
	Copying    Phase = "Copying"
	Switching  Phase = "Switching"
	Restoring  Phase = "Restoring"
	Replacing  Phase = "Replacing"
	Rolling    Phase = "Rolling"
	Resharding Phase = "Resharding"
	Removing   Phase = "Removing"
	Stopped    Phase = "Stopped"
	Unknown    Phase = "Unknown"
)

const (
	reasonHandoverFailed = "HandoverFailed"
	eventReplaced        = "RedisReplaced"

	// pollInterval is for what changes no object, and so wakes nobody.
	pollInterval = 500 * time.Millisecond
	silenceRetry = 10 * time.Second
)

// Decision is what to do next about a server, and what to say of it.
type Decision struct {
	Phase Phase
	// Keep are the objects as they must be now. They are applied first, in order, where the cluster differs.
	Keep []client.Object
	// Step is carried out in order, up to the first action that fails.
	Step  []Action
	Login objects.RedisLogin

	Finding finding.Finding
	// Sentinel is nil for a server that has no members and wants none.
	Sentinel *v1alpha1.SentinelStatus
	// Cluster is nil in any other mode.
	Cluster *v1alpha1.ClusterStatus
	// Again is how soon to decide again even if no object changes, or zero.
	Again time.Duration
	// AtRest is set if nothing that a Redis could say would change the decision.
	AtRest bool

	// service goes first in Keep, because the other objects are found by it.
	service  *corev1.Service
	ifFailed obstacle
	serving  *corev1.Pod
}

// obstacle is what the status says of something that cannot be done.
type obstacle struct{ reason, goal, advice string }

func (o obstacle) finding(cause error) finding.Finding {
	return finding.Wrong(o.reason, "cannot %s: %v. The operator tries again%s", o.goal, withoutSource(cause), o.advice)
}

// toChange is for what is done to a set's Redis.
func toChange(verb, set string) obstacle {
	return obstacle{reasonHandoverFailed, verb + " the Redis " + set,
		"; to go on without its entries, delete that StatefulSet or Deployment"}
}

func (d *Decision) keep(objects ...client.Object) { d.Keep = append(d.Keep, objects...) }

// report names the phase. Of several findings, the one that needs a person stays, or else the last.
func (d *Decision) report(phase Phase, f finding.Finding) {
	d.Phase, d.Finding, d.AtRest = phase, finding.Worst(f, d.Finding), false
}

// take replaces any step that was chosen before, which a later decision will choose again.
func (d *Decision) take(ifFailed obstacle, step ...Action) {
	d.Step, d.ifFailed, d.AtRest = step, ifFailed, false
	d.againIn(pollInterval)
}

func (d *Decision) againIn(wait time.Duration) {
	if wait > 0 && (d.Again == 0 || wait < d.Again) {
		d.Again = wait
	}
}

// waitFor is for a pod whose Redis has not answered.
func (d *Decision) waitFor(pod *Pod, o obstacle) {
	if started := pod.container().Started; started == nil || !*started || pod.Silence == nil {
		d.report(Unknown, finding.Waiting("waiting for the Redis pod %s", pod.Name))
		d.againIn(pollInterval)
		return
	}
	d.report(Unknown, o.finding(pod.Silence))
	d.againIn(silenceRetry)
}
