package managed_test

import (
	"slices"
	"strconv"

	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// member is our program in a pod of mode Sentinel, with its Sentinel. Its status is a tick behind.
type member struct {
	config            sentinel.Config
	digest, refreshed string
	status            sentinel.Status

	epoch  uint64
	master int
	// isOpen is its own closing, by ACL. A Redis that has served has a term.
	isOpen, hasEntries bool
	term               uint64
	masterDownFor      int
}

func (w *world) mountedConfig() sentinel.Config {
	config, _ := objects.GroupOf(w.secret(objects.GroupSecretName(w.wanted.ID)))
	return config
}

func (w *world) startMember(p *pod) bool {
	if imageOf(p) == absentImage {
		return false
	}
	config := w.mountedConfig()
	if config.Name != "" {
		p.member = &member{config: config, digest: config.Digest(), status: sentinel.Status{Role: sentinel.Stopped}}
	}
	if config.Name != "" && w.shards != nil {
		w.shards.start(p)
	}
	return config.Name != ""
}

// members has nil for one that does not run.
func (w *world) members() (running [sentinel.Members]*pod) {
	for i, name := range memberNames {
		if p := w.pods[name]; p != nil && p.member != nil {
			running[i] = p
		}
	}
	return running
}

func (w *world) name(master int) {
	for _, p := range w.members() {
		if p != nil {
			p.member.epoch, p.member.master, p.member.masterDownFor = uint64(w.now.Unix()), master, 0
		}
	}
}

func (w *world) announceFirst() {
	all := w.members()
	if !slices.ContainsFunc(all[:], func(p *pod) bool { return p != nil && p.member.epoch > 0 }) {
		w.name(0)
	}
}

// mayLeave has a master hand over first, and wait a while for a replica that is still copying.
func (w *world) mayLeave(p *pod) bool {
	if w.shards != nil {
		return w.shards.mayLeave(p)
	}
	if p.member == nil || p.redis == nil || !p.member.isOpen {
		return true
	}
	peer := w.members()[1-p.member.master]
	if peer != nil && peer.member.status.Role == sentinel.Following && peer.redis != nil && !p.redis.IsClosed {
		peer.redis.entries = p.redis.entries
		w.name(1 - p.member.master)
		return true
	}
	return peer == nil || p.endsIn < -20
}

func (w *world) tickMembers() {
	all, running := w.members(), 0
	for _, p := range all {
		if p == nil {
			continue
		}
		running++
		// The kubelet updates the file when the pod changes, and now and then by itself.
		stamp := p.Annotations[objects.RefreshAnnotation]
		if stamp != p.member.refreshed || w.now.Second() == 0 {
			w.reload(p, stamp)
		}
		for _, other := range all {
			if other != nil && other.member.epoch > p.member.epoch && other.member.config.Group == p.member.config.Group {
				p.member.epoch, p.member.master = other.member.epoch, other.member.master
			}
		}
	}
	for i, p := range all[:plan.MemberServers] {
		if p != nil && running >= 2 {
			w.keepServer(p, i, all[1-i])
		} else if p != nil && p.redis != nil {
			p.member.isOpen, p.redis.hasClients = false, false
		}
	}
	for i, p := range all {
		if p != nil {
			p.member.publish(p.redis, i)
		}
	}
}

func (w *world) reload(p *pod, stamp string) {
	config := w.mountedConfig()
	if config.Name == "" {
		return
	}
	if config.Group != p.member.config.Group {
		w.restartContainer(p)
	}
	p.member.config, p.member.digest, p.member.refreshed = config, config.Digest(), stamp
}

func (w *world) keepServer(p *pod, index int, peer *pod) {
	m, r := p.member, p.redis
	isNamed, peerIsUp := m.master == index, peer != nil && peer.redis != nil && !peer.redis.IsClosed
	m.masterDownFor++
	if isNamed || peerIsUp || m.epoch == 0 {
		m.masterDownFor = 0
	}
	stop := func() {
		w.stop(p)
		m.isOpen, m.hasEntries, m.term = false, false, 0
	}
	switch {
	case m.masterDownFor >= 5 && m.hasEntries || m.masterDownFor > 15:
		w.name(index)
	case r == nil && isNamed && (m.epoch == 0 && m.config.Standby || peer == nil || !peer.member.hasEntries):
		p.redis = w.newRedis(p)
		if !m.config.Standby {
			w.name(index)
		}
	case r == nil && !isNamed && m.epoch > 0 && peerIsUp && imageOf(p) != tooOldImage:
		p.redis = w.newRedis(p)
		p.redis.source, p.redis.Source = peer.redis, "peer"
	case r == nil:
	case m.epoch == 0 && !m.config.Standby, m.term != 0 && !isNamed:
		stop()
	case m.epoch == 0:
	case isNamed && (peer == nil || !peer.member.isOpen):
		w.promote(r)
		m.isOpen, m.hasEntries, m.term = true, true, m.epoch
	case r.IsLinked:
		m.hasEntries = true
	case !isNamed && peerIsUp && r.source != peer.redis:
		stop()
	}
	if p.redis != nil {
		command := objects.RedisContainerOf(&p.Spec).Command
		own, _ := strconv.ParseInt(command[slices.Index(command, "--max-bytes")+1], 10, 64)
		p.redis.MaxBytes = min(m.config.MaxBytes, own)
		p.redis.listeners = objects.Listeners{Plain: m.config.Plain, TLS: true}
		p.redis.passwords = []string{m.config.Current, m.config.Next, m.config.Previous}
	}
}

func (m *member) publish(r *redis, index int) {
	m.status = sentinel.Status{Epoch: m.epoch, HasEntries: m.hasEntries, Config: m.digest}
	switch {
	case r == nil || r.closedFor > 5:
		m.status.Role = sentinel.Stopped
	case m.isOpen:
		m.status.Role = sentinel.Serving
	case !r.IsReplica():
		m.status.Role = sentinel.Closed
	case r.IsLinked && m.hasEntries:
		m.status.Role = sentinel.Following
	default:
		m.status.Role = sentinel.Copying
	}
	m.status.Ready = m.status.Role == sentinel.Serving || m.status.Role == sentinel.Following || index == 2
}
