package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	// abandonedAfter is how long the Sentinels may fail to replace a master that is down. They promote
	// no replica that is empty, or that lost its link long before the master went.
	abandonedAfter = 15 * time.Second
	// peerPatience is how long a master that has to start empty waits for a silent peer, which may have entries.
	peerPatience = 10 * time.Second
	// claimPatience is how long the Sentinels' answers may lag behind an announcement.
	claimPatience = 3 * time.Second
	// tooOld is how far a replica may be behind, before no entries are better than its own.
	tooOld = time.Minute

	leaveTimeout   = 20 * time.Second
	catchUpTimeout = 700 * time.Millisecond
)

// keepServer brings Redis one step nearer to the role that the Sentinels give it.
func (m *member) keepServer(ctx context.Context, v view) error {
	if v.epoch < m.claimed && time.Since(m.claimedAt) < claimPatience {
		return nil
	}
	s := m.server
	if s == nil {
		return m.whileStopped(ctx, v)
	}
	err := s.refresh(ctx, m.config, m.MaxBytes)
	if s.isLinked() || s.mayBeOpen {
		m.copies = copies{}
	}
	switch {
	case s.hasEnded() && s.info == nil:
		return fmt.Errorf("redis-server did not start (%s)", s.command.ProcessState)
	case s.hasEnded():
		m.stopServer("it ended: " + s.command.ProcessState.String())
	case s.term != 0 &&
		(s.isReplica() || v.master != nobody && v.epoch != s.term && (v.master != m.Index || !s.mayBeOpen)):
		m.stopServer("another has been the master, so its entries may lack invalidations")
	case time.Since(s.answered) > hungAfter:
		m.stopServer("it hangs")
	case err != nil && s.mayBeOpen && time.Now().After(v.servesUntil):
		err = s.close(ctx)
	case err != nil:
	case v.master != nobody && v.epoch == 0 && !m.config.Standby:
		m.stopServer("the standalone Redis went before the copy was complete")
	case s.isReplica():
		err = m.asReplica(ctx, v)
	default:
		err = m.asMaster(ctx, v)
	}
	if err != nil && s.info != nil {
		m.Log.Warn("a call to Redis failed", "error", err)
	}
	return nil
}

func (m *member) whileStopped(ctx context.Context, v view) error {
	silentSince := m.peerSilentSince
	m.peerSilentSince = time.Time{}
	switch {
	case v.master == nobody:
	case v.epoch == 0 && m.config.Standby:
		if v.master == m.Index { // closed, for the operator to copy to
			return m.startServer(m.Index)
		}
	case v.master == m.peer() && v.downFor > abandonedAfter:
		m.claim(ctx, v)
	case v.master == m.peer():
		if v.epoch > 0 && m.copies.mayTry(v.epoch) {
			return m.startServer(m.peer())
		}
	case v.epoch > 0 && v.epoch == m.claimed:
		m.claimed = 0
		return m.startServer(m.Index)
	default: // the master has lost its entries, and stays down if its peer has some
		peer, err := m.askPeer(ctx)
		if err != nil && !errors.Is(err, syscall.ECONNREFUSED) {
			m.peerSilentSince = cmp.Or(silentSince, time.Now())
			peer.HasEntries = time.Since(m.peerSilentSince) < peerPatience
		}
		if !peer.HasEntries {
			m.claim(ctx, v)
		}
	}
	return nil
}

// claim makes this member the master, where there is no other that could serve.
func (m *member) claim(ctx context.Context, v view) {
	if m.config.Standby {
		return
	}
	m.Log.Info("naming this member the master, since there is no other")
	epoch, err := m.config.Announce(ctx, m.sentinelHosts(), m.Index, v.epoch)
	m.claimed, m.claimedAt = epoch, time.Now()
	if err != nil {
		m.Log.Warn("no Sentinel answers", "error", err)
	}
}

func (m *member) asReplica(ctx context.Context, v view) error {
	s := m.server
	switch {
	case v.epoch == 0:
	case v.master == m.Index:
		if err := s.client.Do(ctx, "replicaof", "no", "one").Err(); err != nil {
			return err
		}
		s.info["role"] = "master"
		return m.asMaster(ctx, v)
	case s.isLinked() && !s.hasEntries:
		err := s.client.ConfigSet(ctx, "replica-priority", "100").Err()
		s.hasEntries = err == nil
		return err
	case v.downFor > abandonedAfter && s.unlinkedFor() > v.downFor+tooOld:
		m.stopServer("its copy is too old")
	case v.downFor > abandonedAfter:
		m.claim(ctx, v)
	case !s.isLinked() && !s.hasEntries && v.downFor == 0:
		m.checkCopies(ctx, m.config.Hosts[m.peer()], v.epoch)
	}
	return nil
}

func (m *member) asMaster(ctx context.Context, v view) error {
	s := m.server
	switch {
	case v.master == m.peer() && v.downFor > abandonedAfter && s.term == 0:
		m.claim(ctx, v)
	case v.master != m.Index || v.epoch == 0 || time.Now().After(v.servesUntil):
		return s.close(ctx)
	case s.mayBeOpen:
		s.term = v.epoch
	default:
		// A master that came back in the middle of an election has still to hear of it.
		if peer, _ := m.askPeer(ctx); peer.Role != sentinel.Serving {
			m.claimed = 0
			return s.open(ctx, v.epoch)
		}
	}
	return nil
}

// leave hands over to the peer, if this member serves and the peer has a copy or is making one.
func (m *member) leave(ctx context.Context) {
	deadline := time.Now().Add(leaveTimeout)
	for m.server != nil && m.server.term != 0 && time.Now().Before(deadline) {
		peer, err := m.askPeer(ctx)
		if errors.Is(err, syscall.ECONNREFUSED) {
			return
		}
		// The first wait is while clients are served, so that they wait only for the last writes.
		if s := m.server; peer.Role == sentinel.Following && s.mayBeOpen && s.awaitReplica(ctx, catchUpTimeout) &&
			s.close(ctx) == nil && s.awaitReplica(ctx, catchUpTimeout) {
			m.handOver(ctx)
			return
		}
		if m.step(ctx) != nil {
			return
		}
	}
}

func (m *member) handOver(ctx context.Context) {
	m.publishStatus()
	if _, err := m.config.Announce(ctx, m.sentinelHosts(), m.peer(), m.server.term); err != nil {
		m.Log.Warn("no Sentinel answers", "error", err)
		return
	}
	// The peer may need this Sentinel for its majority.
	for deadline := time.Now().Add(claimPatience); time.Now().Before(deadline); time.Sleep(eagerInterval) {
		if peer, _ := m.askPeer(ctx); peer.Role == sentinel.Serving {
			m.Log.Info("handed over, with every write")
			return
		}
	}
}
