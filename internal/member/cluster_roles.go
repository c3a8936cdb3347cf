package member

import (
	"cmp"
	"context"
	"errors"
	"net"
	"time"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	meetInterval = time.Second
	// electionPatience is how long a replica waits for votes that a Cluster with most of its masters gives at once.
	electionPatience = 2 * time.Second
	// handoverInterval is longer than Redis takes to give up a failover that was asked for.
	handoverInterval = 6 * time.Second
	// redirectFor is how long a former master stays, to send its clients to the next.
	redirectFor = 2 * time.Second
	// clusterLeaveTimeout leaves time for a replica that was deleted at the same moment to come back and copy.
	clusterLeaveTimeout = 25 * time.Second
)

// keepRole brings Redis one step nearer to being its shard's master, or that one's replica.
func (m *clusterMember) keepRole(ctx context.Context) error {
	topology, err := rediscluster.Ask(ctx, m.server.client)
	if err != nil {
		return err
	}
	m.note(topology)
	err = errors.Join(m.admit(ctx), m.forgetEarlierRuns(ctx))
	leader, hasLeader := m.Find(m.shouldFollow)
	switch {
	case m.Self.HasSlots():
		return err
	case hasLeader && leader.ID != m.Self.Follows:
		return errors.Join(err, m.follow(ctx, leader))
	case m.Self.IsMaster:
		m.meet(ctx)
		return err
	default:
		return errors.Join(err, m.asReplica(ctx))
	}
}

func (m *clusterMember) note(now rediscluster.Topology) {
	if now.Self.Follows != m.Self.Follows {
		m.followsSince, m.hasLinked, m.takeover = time.Now(), false, takeover{}
	} else if m.server.isLinked() { // INFO was read first, and may be of the master before
		m.hasCopy, m.hasLinked, m.copies = true, true, copies{}
	}
	m.Topology, m.hasSeenAllSlots = now, m.hasSeenAllSlots || now.HasAllSlots()
	if m.Self.HasSlots() {
		m.hasCopy, m.servedAt, m.copies = true, time.Now(), copies{}
	}
}

// admit lets clients and the shard's replica in, once this node has its place.
func (m *clusterMember) admit(ctx context.Context) error {
	_, isFollowed := m.Find(func(n rediscluster.Node) bool { return n.Follows == m.Self.ID })
	if m.mayBeCopied || !m.hasCopy && !isFollowed {
		return nil
	}
	err := m.server.client.Do(ctx, "acl", "setuser", replicaUser(m.shard()), "+psync", "+sync").Err()
	if err == nil {
		err = m.server.open(ctx, 0)
	}
	m.mayBeCopied = err == nil
	return err
}

// forgetEarlierRuns keeps one that still has slots or a replica, since the masters vote only on a node that they know.
func (m *clusterMember) forgetEarlierRuns(ctx context.Context) (err error) {
	for _, n := range m.Others {
		_, isFollowed := m.Find(func(other rediscluster.Node) bool { return other.Follows == n.ID && other.IsUp })
		if n.IsFailing && !n.HasSlots() && !isFollowed && n.ID != m.Self.Follows && m.HasSuccessor(n) {
			err = errors.Join(err, m.server.client.ClusterForget(ctx, n.ID).Err())
		}
	}
	return err
}

// shouldFollow is true of the shard's master. While a shard has no slots, its second member follows its first.
func (m *clusterMember) shouldFollow(n rediscluster.Node) bool {
	if n.Shard() != m.shard() || n.Member == m.Index || !n.IsMaster || !n.IsUp {
		return false
	}
	_, shardHasSlots := m.Find(func(o rediscluster.Node) bool { return o.Shard() == m.shard() && o.HasSlots() })
	return n.HasSlots() || !shardHasSlots && n.Member < m.Index
}

func (m *clusterMember) follow(ctx context.Context, leader rediscluster.Node) error {
	if m.Self.IsMaster && m.hasCopy { // Redis makes no master with keys a replica
		m.stopRedis("another node has its slots")
		return nil
	}
	m.hasCopy = false
	return m.server.client.ClusterReplicate(ctx, leader.ID).Err()
}

// meet finds the Cluster by its Service. Where no pod is ready, the operator introduces the nodes to each other.
// A handshake can end with only this node knowing the other, and Redis does not mend that.
func (m *clusterMember) meet(ctx context.Context) {
	if time.Since(m.metAt) < meetInterval {
		return
	}
	m.metAt = time.Now()
	asking, cancel := context.WithTimeout(ctx, sentinel.CallTimeout)
	defer cancel()
	seed := m.config.Connect(m.seed(), plan.RedisTLSPort, sentinel.User)
	defer func() { _ = seed.Close() }()
	known, err := rediscluster.Ask(asking, seed)
	var hosts []string
	for _, n := range append(known.Others, known.Self) {
		if n.IsUp && n.Member != m.Index && (!m.Knows(n.ID) || !known.Knows(m.Self.ID)) {
			hosts = append(hosts, n.Host)
		}
	}
	if err == nil {
		err = rediscluster.Meet(ctx, m.server.client, hosts)
	}
	if err != nil {
		m.Log.Debug("found no other node", "error", err)
	}
}

func (m *clusterMember) asReplica(ctx context.Context) error {
	s, master := m.server, m.Node(m.Self.Follows)
	isReplaced := !s.isLinked() && m.HasSuccessor(master)
	m.replacedSince = since(m.replacedSince, isReplaced)
	m.tiedSince = since(m.tiedSince, m.hasLinked && master.IsFailing && m.IsTied())
	m.unelectedSince = since(m.unelectedSince, m.hasLinked && master.IsVotedDown && m.ReachesMost())
	hasLasted := func(t time.Time, d time.Duration) bool { return !t.IsZero() && time.Since(t) > d }
	switch {
	case master.IsUp && !s.isLinked() && s.info["master_sync_in_progress"] != "1":
		m.checkCopies(ctx, master.Host, 0)
	case !m.hasEntries() && (isReplaced || master.IsFailing):
		m.stopRedis("its master went, and left it nothing to serve")
	// In a tie, the other half may notice later than this one, and serves until it does.
	case hasLasted(m.replacedSince, electionPatience), hasLasted(m.tiedSince, gossipDelay),
		hasLasted(m.unelectedSince, nodeTimeout):
		m.Log.Info("taking over, since the masters have not elected this replica")
		return s.client.Do(ctx, "cluster", "failover", "takeover").Err()
	case isReplaced:
		return s.client.Do(ctx, "cluster", "failover", "force").Err()
	}
	return nil
}

// since is when something that holds began to.
func since(began time.Time, holds bool) time.Time {
	if !holds {
		return time.Time{}
	}
	return cmp.Or(began, time.Now())
}

// leave returns once another node has all that this one has, or there is no hope of that.
func (m *clusterMember) leave(ctx context.Context) {
	// Masters that are asked to stop together would spoil each other's elections.
	const turns = 8
	began := time.Now()
	turn := began.Add(stepInterval * time.Duration(1+m.shard()%turns))
	for time.Since(began) < clusterLeaveTimeout && m.step(ctx) == nil && m.server != nil {
		isOnlyCopy := m.hasEntries() && !m.server.isLinked()
		switch {
		case !isOnlyCopy && time.Since(m.servedAt) > redirectFor:
			return
		case m.Self.HasSlots() && time.Now().After(turn) && m.handOver(ctx):
		case isOnlyCopy && m.isDeleted(ctx):
			return
		}
		time.Sleep(stepInterval)
	}
}

// handOver reports whether the replica has been asked. Redis holds the writes until that has the last one.
func (m *clusterMember) handOver(ctx context.Context) bool {
	if time.Since(m.handedOverAt) < handoverInterval {
		return true
	}
	replica, found := m.Find(func(n rediscluster.Node) bool { return n.Follows == m.Self.ID && n.IsUp })
	if !found {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, sentinel.CallTimeout)
	defer cancel()
	if status, _ := sentinel.StatusOf(ctx, m.config.Name, replica.Host); status.Role != sentinel.Following {
		return false
	}
	client := m.config.Connect(replica.Host, plan.RedisTLSPort, sentinel.User)
	defer func() { _ = client.Close() }()
	if err := client.ClusterFailover(ctx).Err(); err != nil {
		m.Log.Warn("the replica does not take over", "error", err)
		return false
	}
	m.handedOverAt = time.Now()
	return true
}

// isDeleted is true once the Cluster's Service has gone, so that no replica is to be expected.
func (m *clusterMember) isDeleted(ctx context.Context) bool {
	if _, isFollowed := m.Find(func(n rediscluster.Node) bool { return n.Follows == m.Self.ID && n.IsUp }); isFollowed {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, sentinel.CallTimeout)
	defer cancel()
	_, err := net.DefaultResolver.LookupHost(ctx, m.seed())
	failure, _ := errors.AsType[*net.DNSError](err)
	return failure != nil && failure.IsNotFound
}
