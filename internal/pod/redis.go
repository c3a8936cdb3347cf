package pod

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/needs"
	"github.com/cachetier/cachetier/internal/pod/redisclient"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
)

const pingInterval = time.Second

type redisServer struct {
	plan.Server
	node    redisnode.Node
	client  redis.UniversalClient
	opened  time.Time
	failure atomic.Pointer[report.Failure]
	// answered is set from the first reply on.
	answered atomic.Bool
	refusals refusals
	needs    serverNeeds
	// trial is nil if the operator runs the server, and service is nil unless it does.
	trial   *needs.Trial
	service *serviceFollower
}

func (p *Pod) connect(server plan.Server) *redisServer {
	s := &redisServer{Server: server, opened: time.Now()}
	route := redisclient.RouteTo(server, func() credentials.Login { return p.Credentials.Load().Redis[server.ID] })
	if server.IsManaged() && !server.IsManagedCluster() { // a Cluster's Service leads to any of its nodes
		s.service = newServiceFollower(&route.Node)
	}
	if server.IsManaged() {
		s.needs.found.Store(&needs.Findings{})
	} else {
		s.trial, s.needs.doubts = &needs.Trial{Plan: p.Plan, Route: route}, make(chan struct{}, 1)
	}
	s.node, s.client = route.Node, route.Pool()
	s.refusals.probeKey = probeKey(p.Plan, server)
	s.client.AddHook(&s.refusals)
	return s
}

// watch keeps the server's health current, so that a status need not wait for a request to fail, as the
// engine's breaker does. It decides only what the pod reports, and holds no call back.
func (s *redisServer) watch(ctx context.Context, log *slog.Logger) {
	var beside sync.WaitGroup
	defer beside.Wait()
	if s.service != nil {
		beside.Go(func() { s.service.follow(ctx, log) })
	} else if s.trial != nil {
		beside.Go(func() { s.tryNeeds(ctx, log) })
	}
	wait.UntilWithContext(ctx, func(ctx context.Context) { s.ping(ctx, log) }, pingInterval)
}

func (s *redisServer) ping(ctx context.Context, log *slog.Logger) {
	attempt, cancel := context.WithTimeout(ctx, redisnode.DefaultTimeout)
	defer cancel()
	err := s.client.Ping(attempt).Err()
	if err == nil {
		s.answered.Store(true)
		s.refusals.probe(attempt, s.client)
	} else if cluster, isCluster := s.client.(*redis.ClusterClient); isCluster {
		cluster.ReloadState(ctx) // go-redis would go on dialling a master's old address for a minute
	}
	if ctx.Err() != nil {
		return
	}
	failure := redisclient.Classify(err)
	switch before := s.failure.Swap(failure); {
	case failure != nil && (before == nil || *before != *failure):
		log.Error("Redis "+failure.Message, "addresses", s.Addresses, "error", err)
	case failure == nil && before != nil:
		log.Info("Redis answers again", "addresses", s.Addresses)
		s.needs.doubt() // it may be another server
	}
}

// denialLasts is how long a script that was refused a command counts against the server.
const denialLasts = 30 * time.Second

// refusals knows whether a Redis that answers would take a write. It is a redis.Hook.
type refusals struct {
	// probeKey is empty for a server that holds no level.
	probeKey string
	probed   atomic.Pointer[report.Failure]
	denied   atomic.Pointer[denial]
}

type denial struct {
	failure *report.Failure
	at      time.Time
}

// probeKey is among the tier's own keys, so that the least ACL covers it.
func probeKey(p *plan.Plan, server plan.Server) string {
	for _, level := range p.Levels {
		if r := level.Redis; r != nil && r.Server.ID == server.ID && p.Native {
			return "cachetier#probe"
		} else if r != nil && r.Server.ID == server.ID {
			return r.Prefix + "#probe"
		}
	}
	return ""
}

// probe replaces a key that does not exist. That changes nothing, but Redis first checks all that
// could refuse a write: its memory, its role, its disk and its replicas.
func (r *refusals) probe(ctx context.Context, client redis.UniversalClient) {
	if r.probeKey == "" {
		return
	}
	err := client.Do(ctx, "set", r.probeKey, "", "xx").Err()
	switch {
	// An ACL may allow the application's keys and not this one. The scripts show what it denies.
	case err == nil || errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "NOPERM"):
		r.probed.Store(nil)
	case redisnode.IsReply(err):
		r.probed.Store(redisclient.Classify(err))
	}
}

func (r *refusals) current() *report.Failure {
	if d := r.denied.Load(); d != nil && time.Since(d.at) < denialLasts {
		return d.failure
	}
	return r.probed.Load()
}

func (r *refusals) note(command redis.Cmder, err error) {
	if err != nil && strings.HasPrefix(command.Name(), "eval") && redisnode.RefusalOf(err).OfCommand() {
		r.denied.Store(&denial{redisclient.Classify(err), time.Now()})
	}
}

func (r *refusals) DialHook(next redis.DialHook) redis.DialHook { return next }

func (r *refusals) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error {
		err := next(ctx, command)
		r.note(command, err)
		return err
	}
}

func (r *refusals) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, commands []redis.Cmder) error {
		err := next(ctx, commands)
		for i := 0; err != nil && i < len(commands); i++ {
			r.note(commands[i], commands[i].Err())
		}
		return err
	}
}
