package shards

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
)

// survey asks nodes for their views of the Cluster. It dials only the seeds and the addresses in those views,
// and never one from a redirect, which a client's script could have made up.
type survey struct {
	node redisnode.Node
	// observe returns once the pod acts on a view.
	observe   func(v *topology.View, asked time.Time) error
	nodes     *xsync.Map[string, *surveyed]
	questions *batch.Batcher[string, struct{}, error]
	failure   atomic.Pointer[error]
	closed    atomic.Bool
}

// surveyed is one address.
type surveyed struct {
	client *redis.Client
	// confirmed is when the last question was sent whose answer the pod acts on.
	confirmed atomic.Pointer[time.Time]
	// Only a question uses these.
	told, addressed *topology.View
}

func newSurvey(node redisnode.Node, observe func(*topology.View, time.Time) error) *survey {
	return &survey{
		node: node, observe: observe, nodes: xsync.NewMap[string, *surveyed](),
		questions: batch.New[string, struct{}, error](batch.Options{AtOnce: 1}),
	}
}

// age is that of a node's last confirmation.
func (s *survey) age(address string) time.Duration {
	if n, known := s.nodes.Load(address); known && n.confirmed.Load() != nil {
		return time.Since(*n.confirmed.Load())
	}
	return math.MaxInt64
}

// confirm returns once the pod acts on a view of the node's that is no older than maxAge.
func (s *survey) confirm(ctx context.Context, address string, maxAge time.Duration) error {
	if s.age(address) < maxAge {
		return nil
	}
	return cmp.Or(s.begin(ctx, address).Await(ctx))
}

// begin asks in the background.
func (s *survey) begin(ctx context.Context, address string) *batch.Batch[struct{}, error] {
	shared, _ := s.questions.Add(address, struct{}{}, func([]struct{}) error {
		err := s.ask(context.WithoutCancel(ctx), address)
		if err != nil {
			s.failure.Store(&err)
		}
		return err
	})
	return shared
}

// askAll returns once one of the nodes has answered, or none will.
func (s *survey) askAll(ctx context.Context, addresses []string) {
	outcomes := make(chan error, len(addresses))
	for _, address := range addresses {
		go func() { outcomes <- s.confirm(ctx, address, 0) }()
	}
	for left := len(addresses); left > 0 && <-outcomes != nil; left-- {
		continue
	}
}

func (s *survey) ask(ctx context.Context, address string) error {
	if s.closed.Load() {
		return errClosed
	}
	n, _ := s.nodes.LoadOrCompute(address, func() (*surveyed, bool) {
		node := s.node
		node.Address = address
		return &surveyed{client: node.Client()}, false
	})
	asked := time.Now()
	text, err := n.client.ClusterNodes(ctx).Result()
	if err != nil {
		return fmt.Errorf("CLUSTER NODES: %w", err)
	}
	view, err := topology.Parse(text)
	if err != nil {
		s.forget(address) // behind a seed's name, another connection may lead to another node
		return err
	}
	if !view.Equal(n.told) {
		ranges, err := n.client.ClusterSlots(ctx).Result() //nolint:staticcheck // it picks the port for this connection
		if err != nil {
			return fmt.Errorf("CLUSTER SLOTS: %w", err)
		}
		n.told, n.addressed = view, view.ForClients(ranges, address)
	}
	if err := s.observe(n.addressed, asked); err != nil {
		return err
	}
	n.confirmed.Store(&asked)
	return nil
}

func (s *survey) lastFailure() error {
	if err := s.failure.Load(); err != nil {
		return *err
	}
	return errors.New("no node of the Cluster has answered yet")
}

func (s *survey) forget(address string) {
	if n, known := s.nodes.LoadAndDelete(address); known {
		_ = n.client.Close()
	}
}

func (s *survey) forgetUnless(isWanted func(address string) bool) {
	for address := range s.nodes.All() {
		if !isWanted(address) && s.age(address) > settling {
			s.forget(address)
		}
	}
}

func (s *survey) close() {
	s.closed.Store(true)
	for address := range s.nodes.All() {
		s.forget(address)
	}
}
