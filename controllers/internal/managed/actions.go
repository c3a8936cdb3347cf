package managed

import (
	"time"

	corev1 "k8s.io/api/core/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// Action is one call to the API server or to a Redis. Each is safe to repeat.
type Action interface{ do(*actor) error }

// What is asked of the API server.
type (
	// Send applies an object.
	Send struct{ Object client.Object }
	// Remove deletes an object.
	Remove struct{ Object client.Object }
	// Annotate sets annotations on a pod, and removes those whose value is empty.
	Annotate struct {
		Pod    *Pod
		Values map[string]string
	}
	// Restart has a pod made anew, empty. AtOnce does not wait for a kubelet to confirm the end of this one.
	Restart struct {
		Pod    *Pod
		AtOnce bool
	}
	// Resize asks for other resources for a running pod. If that is refused, IfRefused ends the step.
	Resize struct {
		Pod       *Pod
		Resources corev1.ResourceRequirements
		IfRefused Annotate
	}
	// Tell records an event.
	Tell struct{ Event finding.Finding }
)

// What is asked of a Redis. It fails if that is no longer the run which was observed.
type (
	// Close drops the clients, and refuses new ones.
	Close struct{ Pod *Pod }
	// Listen takes clients on these ports, and on no other.
	Listen struct {
		Pod       *Pod
		Listeners objects.Listeners
	}
	// Follow empties a server, and makes it a replica.
	Follow struct{ Pod, Source *Pod }
	// CatchUp fails unless the replica gets, in time, all that its source has now.
	CatchUp struct {
		Pod, Source *Pod
		Within      time.Duration
	}
	// Promote makes a replica a master.
	Promote struct{ Pod *Pod }
	// Empty makes a server a master with no entries.
	Empty struct{ Pod *Pod }
	// Vouch lets the entries from before count for cache pods that tell one master from the next.
	Vouch struct{ Pod *Pod }
	// SetMaxMemory sets the bound, to which Redis then evicts.
	SetMaxMemory struct {
		Pod   *Pod
		Bytes int64
	}
	// AddPassword has one more accepted.
	AddPassword struct {
		Pod      *Pod
		Password string
	}
	// PauseWrites holds writes for a time, or with 0 lets them go on.
	PauseWrites struct {
		Pod *Pod
		For time.Duration
	}
	// Announce names member 0 as the master of a group that has had none.
	Announce struct {
		Group sentinel.Group
		Hosts [sentinel.Members]string
	}
	// AwaitRoute gives the nodes a moment to lead a Service's address to a closed server.
	AwaitRoute struct{ Address string }
)

// What is asked of a node of a Cluster. It fails in the same way.
type (
	// Meet introduces a node to those at some addresses.
	Meet struct {
		Pod   *Pod
		Hosts []string
	}
	// Forget has a node drop another.
	Forget struct {
		Pod *Pod
		ID  string
	}
	// Claim gives a master slots that no node serves, in place of the lost nodes that had them.
	Claim struct {
		Pod   *Pod
		Slots rediscluster.Slots
		Lost  []string
	}
	// CopyFunctions gives a master the libraries of another.
	CopyFunctions struct{ Pod, Source *Pod }
	// Import begins to move slots between masters.
	Import struct {
		Pod, Source *Pod
		Slots       rediscluster.Slots
	}
	// CancelImport leaves the slots with their source.
	CancelImport struct{ Pod *Pod }
	// FailOver makes a replica the master. Unless that is lost, it first gets every write.
	FailOver struct {
		Pod          *Pod
		MasterIsLost bool
	}
)

func annotate(pod *Pod, name, value string) Annotate {
	return Annotate{pod, map[string]string{name: value}}
}
