// Package member is one pod of a managed Redis in mode Sentinel or Cluster. [RunInCluster] describes the latter.
// In mode Sentinel it runs a Sentinel and, in two of the three pods, a Redis. The Sentinels elect a master after
// a failure. A member names the first one, and the successor of one that stops, with a forged hello message.
// Unlike the cache pods' watchers, which only notice who is master, it decides who may be:
//
//   - Redis takes clients only while most Sentinels name it and have heard from it lately. So a master
//     that is cut off has closed before they can replace it.
//   - Redis starts only once it is known whom it must follow. So a master that ended does not come back
//     empty and wipe its replica.
//   - A master that is asked to stop first hands over to its replica, with every write.
//
// A member changes only its own Redis, and never talks to the API server.
package member

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"syscall"
	"time"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	stepInterval = 250 * time.Millisecond
	// hungAfter is how long a process may give no answer, before it is started again.
	hungAfter = 25 * time.Second
)

// Options are what is the pod's own.
type Options struct {
	Index int
	// ConfigDir has what the operator mounts, and WorkDir is writable.
	ConfigDir, WorkDir string
	// Bind is the one address to listen on. With none, it is all.
	Bind string
	// PodIP is where the nodes and clients of a Cluster reach this member. Seed is where it finds
	// the others, if not at the Cluster's Service.
	PodIP, Seed string
	// MaxBytes is what this pod has memory for.
	MaxBytes int64
	// Args are further arguments for Redis.
	Args       []string
	Attributes *syscall.SysProcAttr
	Log        *slog.Logger
}

type member struct {
	supervisor
	sentinels *sentinels
	sentinel  *process
	// claimed is the epoch that this member last announced for itself, and claimedAt is when.
	claimed   uint64
	claimedAt time.Time
	// peerSilentSince is when the peer was first found silent by a master that has to start empty.
	peerSilentSince time.Time
}

// Run returns once ctx has ended and any handover is done, or with what only a new start can mend.
func Run(ctx context.Context, options Options) (err error) {
	m := &member{supervisor: supervisor{Options: options}}
	if m.Index < 0 || m.Index >= sentinel.Members {
		return fmt.Errorf("a member's index is 0 to %d, not %d", sentinel.Members-1, m.Index)
	}
	var background sync.WaitGroup
	defer background.Wait()
	end, err := m.begin(&background)
	if err != nil {
		return err
	}
	defer end()

	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	m.sentinels = m.watchSentinels(running, &background)
	defer func() { m.stopServer("the member ends"); m.sentinel.kill() }()
	for err == nil && ctx.Err() == nil {
		err = m.step(running)
	}
	if err == nil {
		m.leave(running)
	}
	return err
}

// step ends with a short wait.
func (m *member) step(ctx context.Context) error {
	err := errors.Join(m.reload(), m.keepSentinel())
	if err == nil && m.Index < plan.MemberServers {
		err = m.keepServer(ctx, m.sentinels.view())
	}
	m.publishStatus()
	select {
	case <-m.sentinels.changed:
	case <-time.After(stepInterval):
	}
	return err
}

func (m *member) publishStatus() {
	v := m.sentinels.view()
	status := sentinel.Status{Name: m.config.Name, Role: sentinel.Stopped, Epoch: v.epoch, Config: m.config.Digest()}
	status.CannotCopy = m.copies.failure
	if s := m.server; s != nil {
		status.Role, status.HasEntries, status.Config = s.role(v), s.hasEntries, s.configured
	}
	does := status.Role == sentinel.Serving || status.Role == sentinel.Following || m.Index >= plan.MemberServers
	status.Ready = does && m.sentinels.isCurrent(m.Index)
	if before := m.status.Swap(&status); before.Role != status.Role {
		m.Log.Info("Redis has a new role", "role", status.Role, "epoch", status.Epoch)
	}
}

// peer is the other member with a Redis.
func (m *member) peer() int { return 1 - m.Index }

func (m *member) askPeer(ctx context.Context) (sentinel.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, sentinel.CallTimeout/2)
	defer cancel()
	return sentinel.StatusOf(ctx, m.config.Name, m.config.Hosts[m.peer()])
}
