// Package rediscluster is what the operator and the members of a managed Redis in mode Cluster agree on:
// how a node's ID names its member, and how to read what a node knows of the others.
// The members mount the same config, and serve the same status, as those of mode Sentinel.
package rediscluster

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/tier/plan"
)

const (
	// BusPort is where the nodes talk to each other, always over TLS.
	BusPort = 16379
	// MaxShards is the bound that the CRD has.
	MaxShards = 64

	idLength, memberDigits = 40, 4
)

// NewID is for one run of a member's Redis. With the ID of its last run, an empty Redis would be taken for
// the master that had the keys. The ID starts with the member's index, so every node knows each one's shard.
func NewID(member int) string {
	var random [(idLength - memberDigits) / 2]byte
	_, _ = rand.Read(random[:]) // it never fails
	return fmt.Sprintf("%0*x%x", memberDigits, member, random)
}

// Node is one run of a member's Redis, as some node sees it.
type Node struct {
	ID, Host string
	Member   int
	// Follows is the ID of a replica's master, if that is known.
	Follows  string
	IsMaster bool
	// IsUp is set if it has answered, and its link stands. IsFailing is set once it has been silent
	// for the Cluster's timeout, or another node has answered at its address.
	IsUp, IsFailing bool
	// IsVotedDown is set once most masters have found it failing.
	IsVotedDown bool
	Epoch       uint64
	Slots       Slots
}

// Shard is the one that the node's member belongs to.
func (n Node) Shard() int { return n.Member / plan.MemberServers }

// HasSlots is true of a master that serves keys, or did.
func (n Node) HasSlots() bool { return !n.Slots.IsEmpty() }

// Topology is what one node knows.
type Topology struct {
	Self   Node
	Others []Node
}

// Find returns the first other node that matches.
func (t Topology) Find(matches func(Node) bool) (Node, bool) {
	if i := slices.IndexFunc(t.Others, matches); i >= 0 {
		return t.Others[i], true
	}
	return Node{}, false
}

// Node returns another node, or the zero Node if that is not known.
func (t Topology) Node(id string) Node {
	node, _ := t.Find(func(n Node) bool { return n.ID == id })
	return node
}

// Knows is false until a handshake is complete.
func (t Topology) Knows(id string) bool { return t.Self.ID == id || t.Node(id).ID != "" }

// HasSuccessor reports whether a node no longer answers, while another run of its member does.
func (t Topology) HasSuccessor(earlier Node) bool {
	_, found := t.Find(func(n Node) bool { return n.Member == earlier.Member && n.IsUp })
	return earlier.ID != "" && !earlier.IsUp && (found || t.Self.Member == earlier.Member)
}

// HasAllSlots reports whether every slot has a master, even one that is failing.
func (t Topology) HasAllSlots() bool {
	count := t.Self.Slots.Count()
	for _, n := range t.Others {
		count += n.Slots.Count()
	}
	return count == SlotCount
}

// Ask reads a node's topology.
func Ask(ctx context.Context, node *redis.Client) (Topology, error) {
	text, err := node.ClusterNodes(ctx).Result()
	if err != nil {
		return Topology{}, err
	}
	return Parse(text)
}

// Meet introduces a node to those at some addresses. It does not wait for their answers.
func Meet(ctx context.Context, node *redis.Client, hosts []string) error {
	_, err := node.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for _, host := range hosts {
			pipe.Do(ctx, "cluster", "meet", host, plan.RedisTLSPort, BusPort)
		}
		return nil
	})
	return err
}

// Parse reads the reply to CLUSTER NODES. It leaves out a node in a handshake, whose ID is made up.
func Parse(text string) (t Topology, err error) {
	const fixedFields = 8
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		if len(fields) < fixedFields || len(fields[0]) != idLength {
			return Topology{}, fmt.Errorf("CLUSTER NODES has the line %q", line)
		}
		flags := strings.Split(fields[2], ",")
		is := func(flag string) bool { return slices.Contains(flags, flag) }
		address, _, _ := strings.Cut(fields[1], "@")
		member, _ := strconv.ParseUint(fields[0][:memberDigits], 16, 16)
		n := Node{
			ID: fields[0], Host: address[:max(strings.LastIndexByte(address, ':'), 0)], Member: int(member),
			Follows: strings.TrimPrefix(fields[3], "-"), IsMaster: is("master"),
			IsFailing: is("fail") || is("fail?") || is("noaddr"), IsVotedDown: is("fail"),
			Slots: parseSlots(fields[fixedFields:]),
		}
		n.Epoch, _ = strconv.ParseUint(fields[6], 10, 64)
		n.IsUp = is("myself") || !n.IsFailing && fields[5] != "0" && fields[7] == "connected"
		if is("myself") {
			t.Self = n
		} else if !is("handshake") {
			t.Others = append(t.Others, n)
		}
	}
	return t, nil
}

// parseSlots passes over the marks of a slot that somebody moves by hand.
func parseSlots(ranges []string) (slots Slots) {
	for _, text := range ranges {
		from, to, isRange := strings.Cut(text, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.Atoi(from)
		last, lastErr := strconv.Atoi(to)
		if firstErr == nil && lastErr == nil && first <= last && last < SlotCount {
			slots = slots.With(SlotRange(first, last))
		}
	}
	return slots
}

// IsTied reports whether exactly half of the masters are failing, while this node reaches most of the members.
// Then neither half can elect a master or serve, and a node of the other half would not say the same.
func (t Topology) IsTied() bool {
	var masters, failing int
	for _, n := range append([]Node{t.Self}, t.Others...) {
		if n.HasSlots() {
			masters++
		}
		if n.HasSlots() && n.IsFailing {
			failing++
		}
	}
	return failing > 0 && 2*failing == masters && t.ReachesMost()
}

// ReachesMost reports whether over half of the members answer this node.
func (t Topology) ReachesMost() bool {
	known, reached := map[int]bool{}, map[int]bool{}
	for _, n := range append([]Node{t.Self}, t.Others...) {
		known[n.Member] = true
		if n.IsUp {
			reached[n.Member] = true
		}
	}
	return 2*len(reached) > len(known)
}
