package managed

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/controllers/internal/kube"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const stepTimeout = 15 * time.Second

var (
	errRestarted = errors.New("it has restarted")
	errRefused   = errors.New("the pod cannot be resized")
)

// isPassing is true of a failure that the next decision deals with, and that is nothing to report.
func isPassing(err error) bool {
	return errors.Is(err, errRestarted) || errors.Is(err, errRefused) || errors.Is(err, redisadmin.ErrBehind) ||
		apierrors.IsNotFound(err) || apierrors.IsConflict(err)
}

type actor struct {
	*kube.Scope
	wanted  Wanted
	login   objects.RedisLogin
	servers map[*Pod]*redisadmin.Server
}

func act(scope *kube.Scope, wanted Wanted, d Decision) error {
	// An operator that is asked to stop does not leave both servers closed.
	whole := scope.Ctx
	ctx, cancel := context.WithTimeout(context.WithoutCancel(whole), stepTimeout)
	scope.Ctx = ctx
	a := &actor{scope, wanted, d.Login, map[*Pod]*redisadmin.Server{}}
	defer func() {
		for _, server := range a.servers {
			server.Disconnect()
		}
		cancel()
		scope.Ctx = whole
	}()
	for _, action := range d.Step {
		if err := action.do(a); err != nil {
			return err
		}
	}
	return nil
}

func wayInto(pod *Pod, w Wanted, login objects.RedisLogin) redisadmin.Login {
	way := redisadmin.Login{Host: pod.Status.PodIP, Password: login.Password}
	if objects.IsMember(pod.Annotations) {
		way.User, way.Password = sentinel.User, login.Members
	}
	if pod.settings().TLS {
		way.TLS = redisnode.Trusting(login.Cert, plan.Host(w.Namespace, w.ID))
	}
	return way
}

// with keeps one connection to each pod, which outlasts its closing.
func (a *actor) with(pod *Pod, call func(*redisadmin.Server) error) error {
	if a.servers[pod] == nil {
		server, info, err := redisadmin.Connect(a.Ctx, wayInto(pod, a.wanted, a.login))
		if err != nil {
			return err
		}
		a.servers[pod] = server
		if info.RunID != pod.Redis.RunID {
			return errRestarted
		}
	}
	return call(a.servers[pod])
}

func (x Send) do(a *actor) error   { return a.Send(x.Object) }
func (x Remove) do(a *actor) error { return a.Remove(x.Object) }

func (x Tell) do(a *actor) error {
	a.Tell(x.Event)
	return nil
}

// The UID makes it fail for a pod that has been replaced by another of the same name.
func (x Annotate) do(a *actor) error {
	var patch struct {
		Metadata struct {
			UID         types.UID          `json:"uid"`
			Annotations map[string]*string `json:"annotations"`
		} `json:"metadata"`
	}
	patch.Metadata.UID, patch.Metadata.Annotations = x.Pod.UID, map[string]*string{}
	for name, value := range x.Values {
		patch.Metadata.Annotations[name] = nil
		if value != "" {
			patch.Metadata.Annotations[name] = &value
		}
	}
	text, _ := json.Marshal(patch) // no field has a type that could fail
	return a.Patch(a.Ctx, x.Pod.DeepCopy(), client.RawPatch(types.MergePatchType, text))
}

func (x Restart) do(a *actor) error {
	options := []client.DeleteOption{client.Preconditions{UID: &x.Pod.UID}}
	if x.AtOnce {
		options = append(options, client.GracePeriodSeconds(0))
	}
	return client.IgnoreNotFound(a.Delete(a.Ctx, x.Pod.Pod, options...))
}

func (x Resize) do(a *actor) error {
	containers := []corev1.Container{{Name: objects.RedisContainer, Resources: x.Resources}}
	text, _ := json.Marshal(map[string]corev1.PodSpec{"spec": {Containers: containers}}) // no field could fail
	err := a.SubResource("resize").Patch(a.Ctx, x.Pod.DeepCopy(), client.RawPatch(types.StrategicMergePatchType, text))
	// The cluster is too old for it, a quota or the node has no room, or the pod's class of service would change.
	if apierrors.IsNotFound(err) || apierrors.IsForbidden(err) || apierrors.IsInvalid(err) {
		if err = x.IfRefused.do(a); err == nil {
			return errRefused
		}
	}
	return err
}

func (x Close) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Close(a.Ctx) })
}

func (x Listen) do(a *actor) error {
	plain, secure := x.Listeners.Ports()
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Listen(a.Ctx, plain, secure) })
}

func (x Follow) do(a *actor) error {
	return a.with(x.Source, func(source *redisadmin.Server) error {
		return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Follow(a.Ctx, source, a.login.Password) })
	})
}

func (x CatchUp) do(a *actor) error {
	return a.with(x.Source, func(source *redisadmin.Server) error {
		return a.with(x.Pod, func(s *redisadmin.Server) error { return s.CatchUp(a.Ctx, source, x.Within) })
	})
}

func (x Promote) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Promote(a.Ctx) })
}

func (x Empty) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Empty(a.Ctx) })
}

func (x Vouch) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Vouch(a.Ctx, x.Pod.Redis.RunID) })
}

func (x SetMaxMemory) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.SetMaxMemory(a.Ctx, x.Bytes) })
}

func (x AddPassword) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.AddPassword(a.Ctx, x.Password) })
}

func (x PauseWrites) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.PauseWrites(a.Ctx, x.For) })
}

func (x Announce) do(a *actor) error { return x.Group.AnnounceFirst(a.Ctx, x.Hosts) }

func (x AwaitRoute) do(a *actor) error {
	redisadmin.AwaitRoute(a.Ctx, x.Address)
	return nil
}

func (x Meet) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Meet(a.Ctx, x.Hosts) })
}

func (x Forget) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Forget(a.Ctx, x.ID) })
}

func (x Claim) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Claim(a.Ctx, x.Slots, x.Lost) })
}

func (x CopyFunctions) do(a *actor) error {
	return a.with(x.Source, func(source *redisadmin.Server) error {
		return a.with(x.Pod, func(s *redisadmin.Server) error { return s.CopyFunctions(a.Ctx, source) })
	})
}

func (x Import) do(a *actor) error {
	return a.with(x.Source, func(source *redisadmin.Server) error {
		return a.with(x.Pod, func(s *redisadmin.Server) error { return s.Import(a.Ctx, source, x.Slots) })
	})
}

func (x CancelImport) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.CancelImport(a.Ctx) })
}

func (x FailOver) do(a *actor) error {
	return a.with(x.Pod, func(s *redisadmin.Server) error { return s.FailOver(a.Ctx, x.MasterIsLost) })
}
