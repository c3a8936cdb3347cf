package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	// nodeTimeout is how long a node may be silent. After a tie, the masters wait as long again before they serve.
	nodeTimeout = 4 * time.Second
	// gossipDelay is how long it may take until every node has heard from one. Each is pinged in half the timeout.
	gossipDelay = nodeTimeout/2 + 500*time.Millisecond
	mostMembers = rediscluster.MaxShards * plan.MemberServers
)

// clusterMember runs one node of a Cluster.
type clusterMember struct {
	supervisor
	node
	// handedOverAt is when it last asked its replica to take over.
	handedOverAt time.Time
}

// node is what a member knows of one run of its Redis.
type node struct {
	rediscluster.Topology
	// hasCopy is set once it has had slots, or a link to its master. hasLinked is set only by a link to the present one.
	hasCopy, hasLinked bool
	// mayBeCopied is set once a replica can log in to it.
	mayBeCopied bool
	// hasSeenAllSlots is set once it has known a master for every slot.
	hasSeenAllSlots bool

	metAt, servedAt, followsSince time.Time
	takeover
}

// takeover has the times since which a replica has had each reason to take over. They are zero while it has not.
type takeover struct{ replacedSince, tiedSince, unelectedSince time.Time }

// RunInCluster is [Run] in mode Cluster. Redis shards the keys and elects the masters. A member adds this:
//
//   - Each run of Redis is a new node, which joins as the replica of its shard's master. It sends no copy until
//     then, so a master that restarts empty is never followed by the replica that still dials its address.
//   - A replica takes over where Redis would not: once its master's pod runs another node, in a tie, or if it
//     gets no votes because it has missed its master's last epoch.
//   - A master that is asked to stop first hands over to its replica, with every write.
//
// Only the operator gives a node slots.
func RunInCluster(ctx context.Context, options Options) error {
	m := &clusterMember{supervisor: supervisor{Options: options}}
	if m.Index < 0 || m.Index >= mostMembers {
		return fmt.Errorf("a member's index is 0 to %d, not %d", mostMembers-1, m.Index)
	}
	if _, err := netip.ParseAddr(m.PodIP); err != nil {
		return fmt.Errorf("a member of a Cluster needs its pod's address: %w", err)
	}
	var background sync.WaitGroup
	defer background.Wait()
	end, err := m.begin(&background)
	if err != nil {
		return err
	}
	defer end()
	defer m.stopRedis("the member ends")
	running := context.WithoutCancel(ctx)
	for err == nil && ctx.Err() == nil {
		err = m.step(running)
		select {
		case <-ctx.Done():
		case <-time.After(stepInterval):
		}
	}
	if err == nil {
		m.leave(running)
	}
	return err
}

func (m *clusterMember) step(ctx context.Context) error {
	defer m.publishStatus()
	return errors.Join(m.reload(), m.keepServer(ctx))
}

func (m *clusterMember) keepServer(ctx context.Context) error {
	s := m.server
	if s == nil && m.copies.mayTry(0) {
		return m.startServer()
	} else if s == nil {
		return nil
	}
	err := s.refresh(ctx, m.config, m.MaxBytes)
	switch {
	case s.hasEnded() && s.info == nil:
		return fmt.Errorf("redis-server did not start (%s); mode Cluster needs Redis 7 or later", s.command.ProcessState)
	case s.hasEnded():
		m.stopRedis("it ended: " + s.command.ProcessState.String())
	case time.Since(s.answered) > hungAfter:
		m.stopRedis("it hangs")
	case err == nil:
		err = m.keepRole(ctx)
	}
	if err != nil && s.info != nil && !strings.HasPrefix(err.Error(), "LOADING") {
		m.Log.Warn("a call to Redis failed", "error", err)
	}
	return nil
}

func (m *clusterMember) startServer() error {
	m.node = node{}
	nodes := filepath.Join(m.WorkDir, "nodes.conf")
	if err := os.WriteFile(nodes, []byte(firstNodesFile(m.Index)), 0o600); err != nil {
		return err
	}
	nodes, err := filepath.Abs(nodes)
	if err != nil {
		return err
	}
	var settings strings.Builder
	fmt.Fprintf(&settings, "cluster-enabled yes\ncluster-config-file %q\ntls-cluster yes\ncluster-port %d\n"+
		"cluster-announce-ip %s\ncluster-announce-port %d\ncluster-announce-tls-port %d\ncluster-node-timeout %d\n"+
		"cluster-require-full-coverage no\ncluster-allow-replica-migration no\nmasteruser %s\n",
		nodes, rediscluster.BusPort, m.PodIP, plan.RESPPort, plan.RedisTLSPort, nodeTimeout.Milliseconds(),
		replicaUser(m.shard()))
	// Valkey also logs in as that user to move slots, so every node has the users of all shards.
	for shard := range rediscluster.MaxShards {
		fmt.Fprintf(&settings, "user %s on >%s ~* &* +@all -psync -sync\n", replicaUser(shard), m.config.Password)
	}
	return m.startRedis(settings.String())
}

// firstNodesFile has a shard-id, without which Redis 7.2 crashes at an SPUBLISH unless it knows a replica.
// Each member starts with an epoch of its own, below all that are handed out later. With equal ones, a master that
// comes back could settle a collision by raising its own, and so take its slots back from its successor.
func firstNodesFile(member int) string {
	return fmt.Sprintf("%s :0@0,,shard-id=%[1]s myself,master - 0 0 %d connected\nvars currentEpoch %d lastVoteEpoch 0\n",
		rediscluster.NewID(member), member+1, mostMembers+1)
}

// replicaUser is a shard's own, since a lost master's address may go to a pod of another shard.
func replicaUser(shard int) string { return fmt.Sprint("shard-", shard) }

func (m *clusterMember) shard() int { return m.Index / plan.MemberServers }

func (m *clusterMember) seed() string { return cmp.Or(m.Seed, m.config.ServerName) }

// hasEntries is false for the copy of a master that has no slots.
func (m *clusterMember) hasEntries() bool {
	return m.server != nil && (m.Self.HasSlots() || m.hasCopy && m.Node(m.Self.Follows).HasSlots())
}

func (m *clusterMember) role() sentinel.Role {
	switch s := m.server; {
	case s == nil || s.info == nil || time.Since(s.answered) > sentinel.DownAfter:
		return sentinel.Stopped
	case m.Self.IsMaster && s.mayBeOpen:
		return sentinel.Serving
	case !s.isReplica():
		return sentinel.Closed
	// The masters vote only for a replica that they know as one, and it inherits only the slots that it has heard of.
	case s.isLinked() && m.hasLinked && (m.hasEntries() || m.hasSeenAllSlots) && time.Since(m.followsSince) > gossipDelay:
		return sentinel.Following
	default:
		return sentinel.Copying
	}
}

func (m *clusterMember) publishStatus() {
	status := sentinel.Status{
		Name: m.config.Name, Role: m.role(), HasEntries: m.hasEntries(), Epoch: m.Self.Epoch,
		Config: m.config.Digest(), CannotCopy: m.copies.failure,
	}
	if m.server != nil {
		status.Config = m.server.configured
	}
	// A replica that has lost its master may have the only copy, which the disruption budget must protect.
	does := status.Role == sentinel.Serving || status.Role == sentinel.Following ||
		status.Role == sentinel.Copying && status.HasEntries && !m.Node(m.Self.Follows).IsUp
	// A client would keep the part of the map that it was told.
	status.Ready = does && m.hasSeenAllSlots
	if before := m.status.Swap(&status); before.Role != status.Role {
		m.Log.Info("Redis has a new role", "role", status.Role, "node", m.Self.ID)
	}
}
