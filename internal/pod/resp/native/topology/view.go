// Package topology owns what a pod believes of a Redis Cluster: which masters there are, and which slots each has.
// It only reads and joins what the nodes have said, and has no connection.
//
// go-redis's Cluster client would not do. It takes the whole map from any one node, which may be seconds behind,
// and like the engine's layout it shows no epoch, and no slot that is being moved.
// Pods must agree on each master's slots as that master has them.
package topology

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// NoHome is the home of a master that has no slot to keep.
const NoHome = -1

// Master is one, as some node has described it.
type Master struct {
	ID, Address string
	Epoch       int64
	Slots       Slots
	// Only the master itself tells of a migration key by key. Leaving has the ID of each slot's next master.
	Leaving map[int]string
	Imports bool

	hostname string
}

// Home is the slot that has the pods' own keys and messages for this master. Slots are moved in ranges, so the choice
// goes by a scrambled order: a range of a tenth of the slots then takes the home along one time in ten.
func (m *Master) Home() int {
	home, least := NoHome, uint64(math.MaxUint64)
	for slot := range m.Slots.All() {
		if rank := rankOf(slot); rank < least && m.Leaving[slot] == "" {
			home, least = slot, rank
		}
	}
	return home
}

// rankOf is part of the stored format: all pods must choose the same home.
func rankOf(slot int) uint64 {
	const odd = 0x9e3779b97f4a7c15
	rank := uint64(slot+1) * odd
	rank = (rank ^ rank>>32) * odd
	return (rank ^ rank>>32) * odd
}

func (m *Master) equal(other *Master) bool {
	return m.ID == other.ID && m.Address == other.Address && m.Epoch == other.Epoch && m.Slots == other.Slots &&
		m.Imports == other.Imports && maps.Equal(m.Leaving, other.Leaving)
}

// View is one node's reply to CLUSTER NODES.
type View struct {
	// Self is that node's ID. It is not among the Masters if it is a replica.
	Self    string
	Masters []*Master
	// Replicas are IDs.
	Replicas []string
}

// ErrNoSlots is the view of a node that has not joined a Cluster, or of one that is still to be formed.
var ErrNoSlots = errors.New("CLUSTERDOWN the node knows no master of any slot")

// Parse reads a View.
func Parse(nodes string) (*View, error) {
	const flagsAt, epochAt, slotsAt = 2, 6, 8
	v := &View{}
	for line := range strings.Lines(nodes) {
		fields := strings.Fields(line)
		if len(fields) < slotsAt {
			return nil, errors.New("the reply to CLUSTER NODES has a line that is too short")
		}
		flags := strings.Split(fields[flagsAt], ",")
		if slices.Contains(flags, "myself") {
			v.Self = fields[0]
		}
		if !slices.Contains(flags, "master") {
			v.Replicas = append(v.Replicas, fields[0])
			continue
		}
		m := &Master{ID: fields[0]}
		m.Epoch, _ = strconv.ParseInt(fields[epochAt], 10, 64)
		m.readAddress(fields[1])
		for _, field := range fields[slotsAt:] {
			if !m.readSlots(field) {
				return nil, errors.New("the reply to CLUSTER NODES has a slot that is none")
			}
		}
		v.Masters = append(v.Masters, m)
	}
	if !slices.ContainsFunc(v.Masters, func(m *Master) bool { return !m.Slots.Empty() }) {
		return nil, ErrNoSlots
	}
	slices.SortFunc(v.Masters, func(a, b *Master) int { return cmp.Compare(a.ID, b.ID) })
	slices.Sort(v.Replicas)
	return v, nil
}

// readAddress takes "ip:port@bus,hostname", in which an IPv6 address has no brackets.
func (m *Master) readAddress(field string) {
	parts := append(strings.Split(field, ","), "")
	address, _, _ := strings.Cut(parts[0], "@")
	if colon := strings.LastIndexByte(address, ':'); colon >= 0 {
		m.Address, m.hostname = net.JoinHostPort(address[:colon], address[colon+1:]), parts[1]
	}
}

// readSlots takes "7", "7-9", "[7->-id]" or "[7-<-id]".
func (m *Master) readSlots(field string) (valid bool) {
	number := func(text string) (int, bool) {
		slot, err := strconv.Atoi(text)
		return slot, err == nil && slot >= 0 && slot < SlotCount
	}
	if strings.Contains(field, "-<-") {
		m.Imports = true
		return true
	}
	if text, next, leaves := strings.Cut(strings.Trim(field, "[]"), "->-"); leaves {
		slot, valid := number(text)
		if m.Leaving == nil {
			m.Leaving = map[int]string{}
		}
		m.Leaving[slot] = next
		return valid
	}
	from, to, _ := strings.Cut(field, "-")
	first, firstIsValid := number(from)
	last, lastIsValid := number(cmp.Or(to, from))
	for slot := first; firstIsValid && lastIsValid && slot <= last; slot++ {
		m.Slots.Add(slot)
	}
	return firstIsValid && lastIsValid
}

// Equal reports whether two views tell the same.
func (v *View) Equal(other *View) bool {
	return other != nil && v.Self == other.Self && slices.Equal(v.Replicas, other.Replicas) &&
		slices.EqualFunc(v.Masters, other.Masters, (*Master).equal)
}

// ForClients returns the view with the addresses that the Cluster wants its clients to use, which only CLUSTER SLOTS
// tells. asked is the address of the node, whose host stands in for one that is not told.
func (v *View) ForClients(ranges []redis.ClusterSlot, asked string) *View {
	told := map[string]string{}
	for _, r := range ranges {
		for _, node := range r.Nodes {
			told[node.ID] = node.Addr
		}
	}
	usesNames := slices.ContainsFunc(v.Masters, func(m *Master) bool {
		return m.hostname != "" && strings.HasPrefix(told[m.ID], m.hostname+":")
	})
	askedHost, _, _ := net.SplitHostPort(asked)
	view := &View{Self: v.Self, Replicas: v.Replicas}
	for _, m := range v.Masters {
		host, port, _ := net.SplitHostPort(cmp.Or(told[m.ID], m.Address))
		if usesNames && m.hostname != "" {
			host = m.hostname
		}
		addressed := *m
		addressed.Address = net.JoinHostPort(cmp.Or(host, askedHost), port)
		view.Masters = append(view.Masters, &addressed)
	}
	return view
}
