package native

import (
	"bytes"
	"context"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/shards"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// eventPrefix starts the channels of keyspace events, which a Cluster does not take from one node to the others.
const eventPrefix = "__key"

// servers are those on which a client may subscribe, by their addresses.
type servers interface {
	// owner returns the server of a slot, or the first for shards.NoSlot.
	owner(slot int) (address string, server *upstream.Server, err error)
	all() map[string]*upstream.Server
	// catchUp returns once memory has no copy that Redis had changed before the call.
	catchUp(ctx context.Context)
}

type oneServer struct{ *copies.Keyspace }

func (o oneServer) owner(int) (string, *upstream.Server, error) { return "", o.Redis, nil }
func (o oneServer) all() map[string]*upstream.Server            { return map[string]*upstream.Server{"": o.Redis} }

func (o oneServer) catchUp(ctx context.Context) {
	if o.Families.HoldsAny() {
		o.CatchUp(ctx)
	}
}

type clusterServers struct{ *shards.Cluster }

func (c clusterServers) catchUp(ctx context.Context) { c.CatchUp(ctx) }

func (c clusterServers) owner(slot int) (string, *upstream.Server, error) {
	route, err := c.RouteTo(c.Layout(), slot)
	if err != nil {
		return "", nil, err
	}
	return route.Address(), route.Redis, nil
}

func (c clusterServers) all() map[string]*upstream.Server {
	all := map[string]*upstream.Server{}
	for _, s := range c.Layout().Shards {
		all[s.Address()] = s.Redis
	}
	return all
}

// subscriptions are one client's. A shard channel is subscribed to on the server of its slot, and any other on the
// first server. Those that may have keyspace events are subscribed to on every server.
type subscriptions struct {
	*port.Client
	servers   servers
	ownPrefix string
	// alert is called when there is something to poll.
	alert func()

	// first is nil while there are no subscriptions.
	first     *subscriber
	byAddress map[string]*subscriber
	// heardOn, unless nil, is the servers that there were when the client began to hear keyspace events.
	heardOn map[string]*upstream.Server
}

func (s *subscriptions) any() bool { return s.first != nil }

func (s *subscriptions) shardChannels() (count int64) {
	for _, each := range s.byAddress {
		count += each.shards
	}
	return count
}

// serve takes every command that starts or ends a subscription.
func (s *subscriptions) serve(args [][]byte) wire.Reply {
	_, err := s.onSlot(shards.NoSlot)
	if name := strings.ToLower(string(args[0])); err == nil && (name == "ssubscribe" || name == "sunsubscribe") {
		err = s.serveSharded(args)
	} else if err == nil {
		err = s.servePlain(name, args)
	}
	if s.any() && s.first.channels+s.shardChannels() == 0 {
		s.close()
	}
	if err != nil {
		return wire.FailureOf("subscribe", err)
	}
	return wire.Reply{}
}

func (s *subscriptions) serveSharded(args [][]byte) error {
	if _, isOne := s.servers.(oneServer); isOne || len(args) == 1 && s.shardChannels() == 0 {
		s.first.run(args)
		return nil
	}
	for _, each := range s.byAddress {
		if len(args) == 1 && each.shards > 0 {
			each.run(args)
		}
	}
	for _, channel := range args[1:] {
		owner, err := s.onSlot(cachecore.SlotOf(string(channel)))
		if err != nil {
			return err
		}
		owner.run([][]byte{args[0], channel})
	}
	return nil
}

// servePlain asks the first server last, since its confirmation tells the client that it hears everything.
func (s *subscriptions) servePlain(name string, args [][]byte) error {
	events := [][]byte{args[0]}
	for _, channel := range args[1:] {
		if mayHaveEvents(channel, name[0] == 'p') {
			events = append(events, channel)
		}
	}
	ends := strings.HasSuffix(name, "unsubscribe")
	if !ends && len(events) > 1 && s.heardOn == nil {
		all := s.servers.all()
		for address, server := range all {
			if _, err := s.on(address, server); err != nil {
				return err
			}
		}
		s.heardOn = all
	}
	for address := range s.heardOn {
		if other := s.byAddress[address]; other != s.first && (len(events) > 1 || len(args) == 1) {
			other.run(events)
		}
	}
	s.first.run(args)
	return nil
}

func mayHaveEvents(channel []byte, isPattern bool) bool {
	if end := bytes.IndexAny(channel, `*?[\`); isPattern && end >= 0 && end < len(eventPrefix) {
		return strings.HasPrefix(eventPrefix, string(channel[:end]))
	}
	return bytes.HasPrefix(channel, []byte(eventPrefix))
}

func (s *subscriptions) onSlot(slot int) (*subscriber, error) {
	if slot == shards.NoSlot && s.any() {
		return s.first, nil
	}
	address, server, err := s.servers.owner(slot)
	if err != nil {
		return nil, err
	}
	return s.on(address, server)
}

func (s *subscriptions) on(address string, server *upstream.Server) (*subscriber, error) {
	if known := s.byAddress[address]; known != nil {
		return known, nil
	}
	started, err := startSubscriber(s, server, !s.any())
	if err != nil {
		return nil, err
	}
	if !s.any() {
		s.first, s.byAddress = started, map[string]*subscriber{}
	}
	s.byAddress[address] = started
	return started, nil
}

// poll writes what has arrived. It closes a client that would miss the events of a new shard,
// so that it subscribes again.
func (s *subscriptions) poll() {
	if !s.any() {
		return
	}
	for _, each := range s.byAddress {
		each.poll()
	}
	if s.heardOn != nil {
		for address := range s.servers.all() {
			s.Closing = s.Closing || s.heardOn[address] == nil
		}
	}
}

func (s *subscriptions) close() {
	for _, each := range s.byAddress {
		each.close()
	}
	s.first, s.byAddress, s.heardOn = nil, nil, nil
}
