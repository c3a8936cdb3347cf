package managed_test

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cachetier/cachetier/controllers/internal/managed"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	// migratingImage moves slots atomically, and no other does.
	migratingImage = "redis:8"
	failsAfter     = 5
)

// shards is a model of a Cluster and of the members that run its nodes. All nodes that have met see the same.
type shards struct {
	*world
	nodes []*node
	epoch uint64
	// isSeeded is set once every slot has keys, and lost is those whose only copy a crash has taken since.
	isSeeded bool
	lost     rediscluster.Slots
	// failsMigrations has each end with the slots where they were.
	failsMigrations bool
	imports         int
}

// node is one run of a Redis. Its pod is nil once it has ended.
type node struct {
	rediscluster.Node
	pod              *pod
	master           *node
	hasMet, hasCopy  bool
	hasSeenAllSlots  bool
	loadsFor, downAt int
	keys             rediscluster.Slots

	migration redisadmin.Migration
	source    *node
	importing rediscluster.Slots
	movesFor  int
}

// placeOf puts the first members of two shards on one node, so that a master has to move.
func placeOf(member int) string {
	shard := member / 2
	return fmt.Sprint("node", (shard/2+member%2*(1+shard%2))%3)
}

func (s *shards) find(matches func(*node) bool) *node {
	if i := slices.IndexFunc(s.nodes, matches); i >= 0 {
		return s.nodes[i]
	}
	return nil
}

func (s *shards) nodeOf(p *pod) *node { return s.find(func(n *node) bool { return n.pod == p }) }

func (n *node) isLinked() bool { return n.master != nil && n.master.pod != nil && n.hasCopy }

func (n *node) hasEntries() bool { return n.HasSlots() || n.hasCopy && n.master.HasSlots() }

func (s *shards) replicaOf(master *node) *node {
	return s.find(func(n *node) bool { return n.pod != nil && n.master == master && n.isLinked() })
}

func (s *shards) start(p *pod) {
	n := &node{pod: p, Node: rediscluster.Node{ID: fmt.Sprint(s.unique()), Member: objects.ClusterMemberOf(p.ObjectMeta)}}
	s.nodes = append(s.nodes, n)
}

func (s *shards) stop(p *pod, isCrash bool) {
	n := s.nodeOf(p)
	if n == nil {
		return
	}
	n.pod = nil
	only := n.keys
	for _, other := range s.nodes {
		if other.pod != nil {
			only = only.Without(other.keys)
		}
	}
	if !only.IsEmpty() && !isCrash {
		s.violate("the end of %s removed the only copy of %v", p.Name, only.Ranges())
	}
	s.lost = s.lost.With(only)
}

func (s *shards) promote(n *node) {
	old := n.master
	s.epoch++
	n.Slots, n.Epoch, n.master, n.hasCopy = old.Slots, s.epoch, nil, false
	old.Slots = rediscluster.Slots{}
	if old.pod != nil {
		old.master, old.hasCopy = n, true
	}
}

func (s *shards) mayLeave(p *pod) bool {
	n := s.nodeOf(p)
	if n == nil || !n.hasEntries() || n.isLinked() {
		return true
	}
	if replica := s.replicaOf(n); replica != nil && replica.pod.DeletionTimestamp == nil {
		s.promote(replica)
		return false
	}
	return p.endsIn < -25
}

func (s *shards) tick() {
	hasSeed := s.find(func(n *node) bool { return n.pod != nil && n.pod.member.status.Ready }) != nil
	for _, n := range slices.Clone(s.nodes) {
		if n.pod == nil {
			n.downAt++
			continue
		}
		if stamp := n.pod.Annotations[objects.RefreshAnnotation]; stamp != n.pod.member.refreshed || s.now.Second() == 0 {
			s.reload(n.pod, stamp)
		}
		if n.hasMet = n.hasMet || hasSeed; n.hasMet && n.pod != nil {
			s.keepRole(n)
			s.migrate(n)
		}
	}
	s.nodes = slices.DeleteFunc(slices.Clone(s.nodes), func(n *node) bool {
		isFollowed := s.find(func(other *node) bool { return other.master == n && other.pod != nil }) != nil
		return n.pod == nil && (!n.hasMet || !n.HasSlots() && !isFollowed && s.hasSuccessor(n))
	})
	s.publish()
}

func (s *shards) hasSuccessor(n *node) bool {
	return s.find(func(next *node) bool { return next.Member == n.Member && next.pod != nil && next.hasMet }) != nil
}

func (s *shards) keepRole(n *node) {
	ofShard := func(other *node) bool { return other.Shard() == n.Shard() && other.HasSlots() }
	leader := s.find(func(other *node) bool {
		return other.pod != nil && other.hasMet && other.master == nil && other.Member == n.Member^1 &&
			(other.HasSlots() || s.find(ofShard) == nil && other.Member < n.Member)
	})
	switch {
	case n.HasSlots():
	case leader != nil && leader != n.master:
		n.master, n.hasCopy, n.keys, n.loadsFor = leader, false, rediscluster.Slots{}, copyTicks
	case n.master == nil:
	case n.master.pod != nil:
		if n.loadsFor--; n.loadsFor <= 0 {
			n.hasCopy, n.keys = true, n.master.keys
		}
	case n.master.downAt < failsAfter && !s.hasSuccessor(n.master):
	case n.hasEntries():
		s.promote(n)
	default:
		p := n.pod
		s.stop(p, false)
		s.start(p)
	}
}

func (s *shards) migrate(to *node) {
	from := to.source
	if to.movesFor--; from == nil || to.movesFor > 0 {
		return
	}
	to.source, to.migration = nil, redisadmin.Migration{Ended: s.now}
	if s.failsMigrations || from.pod == nil || from.master != nil || to.master != nil {
		to.migration.Failure = "the link broke"
		return
	}
	s.epoch++
	moved := from.keys.Without(from.keys.Without(to.importing))
	to.Slots, to.keys, to.Epoch = to.Slots.With(to.importing), to.keys.With(moved), s.epoch
	from.Slots, from.keys = from.Slots.Without(to.importing), from.keys.Without(moved)
	for _, master := range []*node{from, to} {
		if replica := s.replicaOf(master); replica != nil {
			replica.keys = master.keys
		}
	}
}

// publish also checks what clients would see now.
func (s *shards) publish() {
	var served rediscluster.Slots
	assigned := 0
	for _, n := range s.nodes {
		assigned += n.Slots.Count()
	}
	for _, n := range s.nodes {
		if n.pod == nil {
			continue
		}
		status := sentinel.Status{Role: sentinel.Closed, HasEntries: n.hasEntries(), Config: n.pod.member.digest}
		switch {
		case n.isLinked():
			status.Role, status.Ready = sentinel.Following, true
		case n.master != nil:
			status.Role, status.Ready = sentinel.Copying, n.hasEntries()
		case n.HasSlots() || s.replicaOf(n) != nil:
			status.Role, status.Ready = sentinel.Serving, true
		}
		n.hasSeenAllSlots = n.hasSeenAllSlots || n.hasMet && assigned == rediscluster.SlotCount
		status.Ready = status.Ready && n.hasSeenAllSlots
		n.pod.member.status = status
		config := n.pod.member.config
		switch {
		case !served.Without(n.Slots).Equal(served):
			s.violate("two masters serve one slot")
		case s.isSeeded && !n.Slots.Without(n.keys).Without(s.lost).IsEmpty():
			s.violate("%s serves slots without their keys", n.pod.Name)
		case n.HasSlots() && !slices.Contains([]string{config.Current, config.Next, config.Previous}, s.users.Password):
			s.violate("%s refuses the cache pods' password", n.pod.Name)
		}
		served = served.With(n.Slots)
	}
}

func (s *shards) seed() {
	for _, n := range s.nodes {
		n.keys = n.Slots
	}
	s.isSeeded = true
}

func (n *node) asSeen() rediscluster.Node {
	seen := n.Node
	seen.IsMaster, seen.IsUp, seen.IsFailing = n.master == nil, n.pod != nil, n.downAt >= failsAfter
	if n.master != nil {
		seen.Follows = n.master.ID
	}
	return seen
}

func (s *shards) ask(p *pod, asked *managed.Pod) {
	n := s.nodeOf(p)
	if n == nil {
		return
	}
	asked.Silence = nil
	asked.Redis = &redisadmin.Info{
		RunID: n.ID, Program: imageOf(p), HasKeys: !n.keys.IsEmpty(), HasCopy: n.hasCopy && !n.keys.IsEmpty(),
		Used: int64(n.keys.Count()) << 15, // so three shards of 256Mi are two thirds full
	}
	asked.Node = &redisadmin.Node{CanMigrate: imageOf(p) == migratingImage, Migration: n.migration}
	asked.Node.Self = n.asSeen()
	for _, other := range s.nodes {
		if other != n && other.hasMet && n.hasMet {
			asked.Node.Others = append(asked.Node.Others, other.asSeen())
		}
	}
}

// do reports whether the action is one for a node.
func (s *shards) do(action managed.Action) (isOwn bool, err error) {
	nodeOf := func(observed *managed.Pod) *node {
		if n := s.find(func(n *node) bool { return n.ID == observed.Redis.RunID && n.pod != nil }); n != nil {
			return n
		}
		err = errGone
		return &node{master: &node{}}
	}
	switch a := action.(type) {
	case managed.Meet:
		for _, n := range s.nodes {
			n.hasMet = n.hasMet || n == nodeOf(a.Pod) || n.pod != nil && slices.Contains(a.Hosts, n.pod.Status.PodIP)
		}
	case managed.Forget:
		s.nodes = slices.DeleteFunc(s.nodes, func(n *node) bool { return n.ID == a.ID })
	case managed.Claim:
		s.nodes = slices.DeleteFunc(s.nodes, func(n *node) bool { return slices.Contains(a.Lost, n.ID) })
		s.epoch++
		n := nodeOf(a.Pod)
		n.Slots, n.Epoch = n.Slots.With(a.Slots), s.epoch
	case managed.Import:
		n, source := nodeOf(a.Pod), nodeOf(a.Source)
		if err == nil && imageOf(n.pod) != migratingImage {
			s.violate("slots are moved on %s", imageOf(n.pod))
		}
		n.source, n.importing, n.movesFor, n.migration = source, a.Slots, 1, redisadmin.Migration{IsActive: true}
		s.imports++
	case managed.FailOver:
		if n := nodeOf(a.Pod); n.isLinked() || a.MasterIsLost {
			s.promote(n)
		}
	case managed.CopyFunctions:
	default:
		return false, nil
	}
	s.publish()
	return true, err
}

// check compares the end with what is wanted.
func (s *shards) check(last managed.Decision) (err error) {
	expect := func(what string, holds bool) {
		if !holds {
			err = errors.Join(err, errors.New("at the end, "+what))
		}
	}
	shards := s.wanted.Managed.Shards()
	expect(fmt.Sprint("the objects are ", slices.Sorted(maps.Keys(s.objects))),
		len(s.objects) == 4+3*shards && len(s.pods) == 2*shards)
	expect("an earlier node is still known", len(s.nodes) == 2*shards)
	expect("no failover is possible: "+last.Cluster.Message, last.Cluster.FailoverPossible)
	for _, n := range s.nodes {
		if n.pod == nil {
			continue
		}
		config := n.pod.member.config
		expect("a shard has not its share", n.isLinked() || n.Slots.Count() == rediscluster.Share(n.Shard(), shards))
		expect("the image is another", imageOf(n.pod) == s.wanted.Managed.Spec.Image)
		expect("the size or the port is another",
			config.MaxBytes == s.wanted.Managed.MaxBytes && config.Plain == (s.wanted.TLS == nil))
	}
	return err
}
