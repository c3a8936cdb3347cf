package managed_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"

	"github.com/cachetier/cachetier/controllers/internal/managed"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
)

const (
	// tooOldImage cannot load a copy from any other.
	tooOldImage = "redis:old"
	absentImage = "redis:absent"
	copyTicks   = 2
)

// entries are none, or the application's with so many of its writes.
type entries struct {
	exist  bool
	writes int
}

// redis is one run of a server.
type redis struct {
	redisadmin.Info
	entries
	started, pausedUntil time.Time
	listeners            objects.Listeners
	passwords            []string
	isVouchedFor         bool
	// hasClients is set from its first write until it is closed, whatever the Service does meanwhile.
	hasClients bool
	closedFor  int
	source     *redis
	loadsFor   int
}

func (w *world) newRedis(p *pod) *redis {
	id := fmt.Sprint(w.unique())
	return &redis{started: w.now, Info: redisadmin.Info{RunID: id, History: id, Program: imageOf(p)}}
}

func imageOf(p *pod) string { return objects.RedisContainerOf(&p.Spec).Image }

// start is false while a Secret to mount is missing.
func (w *world) start(p *pod) bool {
	if objects.IsMember(p.Annotations) {
		return w.startMember(p)
	}
	login, settings := w.secret(objects.RedisMountedName(w.wanted.ID)), objects.RedisSettingsOf(p.Annotations)
	if login != nil {
		p.redis = w.newRedis(p)
		p.redis.MaxBytes, p.redis.listeners = settings.MaxBytes, settings.Listeners
		p.redis.passwords = []string{objects.RedisLoginOf(login).Password}
	}
	return login != nil
}

func (w *world) stop(p *pod) {
	if w.shards != nil {
		w.shards.stop(p, false)
	}
	had := p.redis
	p.redis = nil
	if had != nil && had.exist {
		w.noteLoss("the end of "+p.Name, p.isHarmed)
	}
}

func (w *world) restartContainer(p *pod) {
	w.stop(p)
	w.start(p)
}

func (w *world) podOf(server *redis) *pod {
	for _, p := range w.pods {
		if server != nil && p.redis == server {
			return p
		}
	}
	return nil
}

func (w *world) tickServers() {
	for _, p := range w.eachPod() {
		r := p.redis
		if r == nil {
			continue
		}
		if r.IsReplica() {
			w.replicate(p)
		}
		r.closedFor++
		if !r.IsClosed {
			r.closedFor = 0
		}
		probe := objects.RedisContainerOf(&p.Spec).LivenessProbe
		if r.closedFor > 25 && (probe.Exec == nil || !slices.Contains(probe.Exec.Command, "-s")) {
			w.restartContainer(p)
		}
	}
}

func (w *world) replicate(p *pod) {
	r, source := p.redis, w.podOf(p.redis.source)
	switch {
	case source == nil:
		r.IsLinked, r.IsLoading, r.UnlinkedFor = false, false, r.UnlinkedFor+time.Second
	case r.IsLinked:
		r.entries = r.source.entries
	case !r.IsLoading && !r.source.IsClosed:
		r.IsLoading, r.loadsFor = true, copyTicks
		r.source.CopiesSent++
		w.history.forks++
	case r.loadsFor > 1:
		r.loadsFor--
		limit := source.Status.ContainerStatuses[0].Resources.Limits.Memory().Value()
		if r.source.exist && w.now.After(r.source.pausedUntil) && limit < 2*r.source.MaxBytes {
			w.restartContainer(source) // the kernel ends it
		}
	case r.IsLoading:
		r.IsLoading = false
		if imageOf(p) != tooOldImage {
			r.IsLinked, r.HasCopy, r.entries, r.History = true, true, r.source.entries, r.source.History
		}
	}
}

func (w *world) ask(p *pod) *managed.Pod {
	asked := &managed.Pod{Pod: p.Pod, Silence: errors.New("connection refused")}
	if p.member != nil {
		asked.Member = new(p.member.status)
	}
	r := p.redis
	switch {
	case w.shards != nil:
		w.shards.ask(p, asked)
	case r == nil:
	case p.member == nil && !slices.Contains(r.passwords, w.users.Password):
		asked.Silence = redisadmin.ErrLocked
	case p.member == nil && !r.IsClosed && objects.RedisSettingsOf(p.Annotations).TLS && !r.listeners.TLS:
	default:
		info := r.Info
		info.Uptime, info.HasKeys, info.HasCopy = w.now.Sub(r.started), r.exist, r.HasCopy && r.exist && r.IsReplica()
		info.IsForking = slices.ContainsFunc(w.eachPod(), func(other *pod) bool {
			return other.redis != nil && other.redis.source == r && other.redis.IsLoading
		})
		if r.exist {
			info.Used, info.Resident = r.MaxBytes, r.MaxBytes
		}
		asked.Redis, asked.Silence, asked.IsVouchedFor = &info, nil, r.isVouchedFor
	}
	return asked
}

func (w *world) promote(r *redis) {
	if r.IsReplica() {
		r.Source, r.source, r.History = "", nil, fmt.Sprint(w.unique())
		r.IsLinked, r.IsLoading, r.HasCopy, r.UnlinkedFor = false, false, false, 0
	}
}

func (w *world) empty(r *redis) {
	w.promote(r)
	had := r.exist
	for _, p := range w.pods {
		if p.redis == r || p.redis != nil && p.redis.source == r && p.redis.IsLinked {
			p.redis.entries = entries{}
		}
	}
	if had {
		w.noteLoss("emptying a server", false)
	}
}

var errGone = errors.New("it is not the one that was observed")

// do carries out an action as Act would.
func (w *world) do(action managed.Action) (err error) {
	if w.shards != nil {
		if isOwn, err := w.shards.do(action); isOwn {
			return err
		}
	}
	podOf := func(observed *managed.Pod) *pod {
		p := w.pods[observed.Labels[objects.RedisSetLabel]]
		if p == nil || p.UID != observed.UID {
			err = errGone
			return &pod{Pod: observed.Pod}
		}
		return p
	}
	redisOf := func(observed *managed.Pod) *redis {
		if r := podOf(observed).redis; r != nil && r.RunID == observed.Redis.RunID {
			return r
		}
		err = errGone
		return &redis{}
	}
	switch a := action.(type) {
	case managed.Send:
		return w.apply(a.Object)
	case managed.Remove:
		w.remove(a.Object)
	case managed.Annotate:
		podOf(a.Pod).change(func(p *corev1.Pod) { maps.Copy(p.Annotations, a.Values) })
	case managed.Restart:
		w.deletePod(podOf(a.Pod))
	case managed.Resize:
		if w.cannotResize {
			return errors.Join(w.do(a.IfRefused), errors.New("refused"))
		}
		podOf(a.Pod).change(func(p *corev1.Pod) { objects.RedisContainerOf(&p.Spec).Resources = a.Resources })
	case managed.Tell:
		w.history.events = append(w.history.events, a.Event.Message)
	case managed.Close:
		r := redisOf(a.Pod)
		r.IsClosed, r.hasClients = true, false
	case managed.Listen:
		r := redisOf(a.Pod)
		r.IsClosed, r.listeners = false, a.Listeners
	case managed.Follow:
		r := redisOf(a.Pod)
		w.empty(r)
		r.source, r.Source = redisOf(a.Source), a.Source.Status.PodIP
	case managed.CatchUp:
		r := redisOf(a.Pod)
		if !r.IsLinked || r.source != redisOf(a.Source) {
			return redisadmin.ErrBehind
		}
		r.entries = r.source.entries
	case managed.Promote:
		w.promote(redisOf(a.Pod))
	case managed.Empty:
		w.empty(redisOf(a.Pod))
	case managed.Vouch:
		redisOf(a.Pod).isVouchedFor = true
	case managed.SetMaxMemory:
		redisOf(a.Pod).MaxBytes = a.Bytes
	case managed.AddPassword:
		r := redisOf(a.Pod)
		r.passwords = append(r.passwords, a.Password)
	case managed.PauseWrites:
		redisOf(a.Pod).pausedUntil = w.now.Add(a.For)
	case managed.Announce:
		w.announceFirst()
	case managed.AwaitRoute:
	default:
		panic(fmt.Sprintf("the model has no %T", action))
	}
	return err
}

func describe(action managed.Action) string {
	return strings.TrimPrefix(fmt.Sprintf("%T", action), "managed.")
}
