package shards

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

// Shard is the keyspace of one master and its successors, for as long as their home is the same.
type Shard struct {
	*copies.Keyspace

	cluster *Cluster
	// home is the slot of its channel.
	home    int
	address atomic.Pointer[string]
	client  *redis.Client
	master  redisnode.Master
	// opened is set once the shard may be in a layout.
	opened, left, closed atomic.Bool
	// retiredAt is guarded by the Cluster's lock.
	retiredAt time.Time
}

func (c *Cluster) openShard(address string, home int) (*Shard, error) {
	s := &Shard{cluster: c, home: home}
	s.follow(address)
	node := c.options.Node
	node.Dial = s.dial
	s.client = redis.NewClient(node.Options().Simple())
	o := c.options.Options
	o.Client, o.Shard = s.client, &copies.Shard{Common: c.Common, Kind: upstream.ClusterMaster, Slots: slotKeeper{s}}
	if home == topology.NoHome {
		o.Shard.Kind, home = upstream.SlotlessMaster, 0
	}
	o.Channel.Name += "#shard" + cachecore.SlotTag(home)
	var err error
	if s.Keyspace, err = copies.Open(o); err != nil {
		return nil, errors.Join(err, s.client.Close())
	}
	s.opened.Store(true)
	c.startCounting(s)
	return s, nil
}

// Address is that of the master.
func (s *Shard) Address() string { return *s.address.Load() }

// follow closes the connections to any other address.
func (s *Shard) follow(address string) {
	s.address.Store(&address)
	s.master.Follow(address)
}

func (s *Shard) dial(ctx context.Context, network, _ string) (net.Conn, error) {
	for !s.closed.Load() {
		address := s.Address()
		raw, err := s.cluster.options.Node.Dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		conn := &redisnode.Conn{Conn: raw}
		s.master.Follow("", conn)
		if address == s.Address() {
			return conn, nil
		}
		conn.Abort()
	}
	return nil, errClosed
}

// leave reports whether the shard was still on its channel.
func (s *Shard) leave() bool {
	if s.left.Swap(true) {
		return false
	}
	s.Leave()
	return true
}

func (s *Shard) close() {
	s.leave()
	s.closed.Store(true)
	s.Close()
	_ = s.client.Close()
}
