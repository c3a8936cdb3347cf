package redisnode

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

var errNoSlots = errors.New("the server knows no slot of a Cluster")

// ClusterSlots returns the [redis.ClusterOptions] field of that name. go-redis's own asks every node that it knows,
// in turn and twice, before it goes back to the seeds, which takes minutes once they have all got new addresses.
// This one asks a known master and a seed by turns, and gives each only a head start.
// It is nil for a seed on loopback, since go-redis would drop the host of every such address that it returns.
func (n Node) ClusterSlots(seeds []string, overTLS bool) func(context.Context) ([]redis.ClusterSlot, error) {
	if slices.ContainsFunc(seeds, isLoopback) {
		return nil
	}
	var masters atomic.Pointer[[]string]
	masters.Store(new([]string))
	return func(ctx context.Context) ([]redis.ClusterSlot, error) {
		layout, err := n.firstLayout(ctx, byTurns(*masters.Load(), seeds), overTLS)
		if err != nil {
			return nil, err
		}
		var found []string
		for _, slots := range layout {
			found = append(found, slots.Nodes[0].Addr)
		}
		masters.Store(new(slices.Compact(slices.Sorted(slices.Values(found)))))
		return layout, nil
	}
}

func byTurns(known, seeds []string) (addresses []string) {
	knownOrder, seedOrder := rand.Perm(len(known)), rand.Perm(len(seeds))
	for i := range max(len(known), len(seeds)) {
		if i < len(known) {
			addresses = append(addresses, known[knownOrder[i]])
		}
		if i < len(seeds) && !slices.Contains(known, seeds[seedOrder[i]]) {
			addresses = append(addresses, seeds[seedOrder[i]])
		}
	}
	return addresses
}

func (n Node) firstLayout(ctx context.Context, addresses []string, overTLS bool) ([]redis.ClusterSlot, error) {
	type answer struct {
		layout []redis.ClusterSlot
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, failure := make(chan answer, len(addresses)), errNoSlots
	for asked, answered := 0, 0; answered < len(addresses); {
		var next <-chan time.Time
		if asked < len(addresses) {
			node := n
			node.Address, next = addresses[asked], time.After(headStart)
			asked++
			go func() {
				layout, err := node.layout(ctx, overTLS)
				answers <- answer{layout, err}
			}()
		}
		select {
		case <-next:
		case a := <-answers:
			if a.err == nil {
				return a.layout, nil
			}
			answered++
			if !IsReply(failure) { // a refusal says more than a dial that failed
				failure = a.err
			}
		}
	}
	return nil, failure
}

// layout refuses the answer of a server that has started afresh, perhaps at the address of an earlier one.
func (n Node) layout(ctx context.Context, overTLS bool) ([]redis.ClusterSlot, error) {
	client := n.Client()
	defer func() { _ = client.Close() }()
	layout, err := client.ClusterSlots(ctx).Result() //nolint:staticcheck // it has what is needed, and is shorter
	// An ACL needs only one of the two.
	if RefusalOf(err).OfCommand() {
		var shards []redis.ClusterShard
		shards, err = client.ClusterShards(ctx).Result()
		layout = slotsOf(shards, overTLS)
	}
	if err != nil {
		return nil, err
	}
	layout = slices.DeleteFunc(layout, func(slots redis.ClusterSlot) bool { return len(slots.Nodes) == 0 })
	if len(layout) == 0 {
		return nil, errNoSlots
	}
	for _, slots := range layout {
		for i := range slots.Nodes {
			slots.Nodes[i].Addr = asSeenFrom(n.Address, slots.Nodes[i].Addr)
		}
	}
	return layout, nil
}

func slotsOf(shards []redis.ClusterShard, overTLS bool) (layout []redis.ClusterSlot) {
	for _, shard := range shards {
		var masters []redis.ClusterNode
		for _, node := range shard.Nodes {
			port := node.Port
			if overTLS {
				port = node.TLSPort
			}
			// After a failover, a shard still lists the master that has failed.
			if node.Role == "master" && (masters == nil || node.Health == "online") {
				masters = []redis.ClusterNode{{ID: node.ID, Addr: net.JoinHostPort(node.Endpoint, strconv.FormatInt(port, 10))}}
			}
		}
		for _, slots := range shard.Slots {
			layout = append(layout, redis.ClusterSlot{Start: int(slots.Start), End: int(slots.End), Nodes: masters})
		}
	}
	return layout
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address)
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// asSeenFrom completes an address that a server gave. What it leaves out, or calls loopback, is as in its own.
func asSeenFrom(server, address string) string {
	ownHost, ownPort, _ := net.SplitHostPort(server)
	host, port, _ := net.SplitHostPort(address)
	if host == "" || isLoopback(address) {
		host = ownHost
	}
	if port == "0" {
		port = ownPort
	}
	return net.JoinHostPort(host, port)
}
