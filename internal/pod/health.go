package pod

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/needs"
	"github.com/cachetier/cachetier/internal/pod/redisclient"
	"github.com/cachetier/cachetier/internal/tier/report"
)

func (p *Pod) healthRoutes() http.Handler {
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", p.metrics.handler())
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if reason := p.unready(); reason != "" {
			http.Error(w, reason, http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	routes.HandleFunc("GET "+report.Path, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(p.report())
	})
	return routes
}

// patienceAtStart is how long a pod of a proven revision gives Redis, before it serves without.
const patienceAtStart = 2 * time.Second

// unready waits for Redis only once. If an outage of Redis made every pod unready, the Service
// would have none left to bypass it.
func (p *Pod) unready() string {
	if p.Draining.Load() {
		return "draining"
	}
	if !p.joined.Load() {
		if reason := p.notYetReached(); reason != "" && !p.servesWithoutRedis() {
			return reason
		}
		p.joined.Store(true)
	}
	if p.warm.running.Load() {
		return "copying from its peers"
	}
	return ""
}

// notYetReached keeps a rollout to settings that do not work from replacing pods that do.
func (p *Pod) notYetReached() string {
	if c := p.Plan.Channel; c != nil {
		if channel := p.Stats().Channel; !channel.Connected {
			s := p.redis[c.Server.ID]
			cause := cmp.Or(s.needs.explain(redisclient.Classify(channel.Err)), s.needs.essential())
			return because("not yet joined to the channel", s, cause)
		}
	}
	for _, server := range p.Plan.Servers() {
		switch s := p.redis[server.ID]; {
		case s.needs.essential() != nil:
			return because("not yet able to use a Redis", s, s.needs.essential())
		case s.needs.found.Load() == nil || p.Plan.Revision != "" && !s.answered.Load():
			return because("no answer yet from a Redis level", s, s.failure.Load())
		}
	}
	return ""
}

func because(state string, server *redisServer, cause *report.Failure) string {
	if cause == nil {
		return state
	}
	return state + ": " + server.sentence(cause)
}

func (s *redisServer) sentence(failure *report.Failure) string {
	return "Redis " + strings.Join(s.Addresses, " ") + " " + failure.Message
}

// servesWithoutRedis holds once another pod has worked with the same settings, so that the fault is Redis's.
func (p *Pod) servesWithoutRedis() bool {
	bundle := p.Credentials.Load()
	for _, server := range p.redis {
		failure := cmp.Or(server.needs.essential(), server.failure.Load())
		refused := failure != nil && failure.Reason != report.ReasonUnreachable && failure.Reason != report.ReasonRedisError
		if time.Since(server.opened) < patienceAtStart || refused && bundle.LoginsUntried {
			return false
		}
	}
	return slices.Contains(bundle.Proven, p.Plan.Revision)
}

func (p *Pod) tallies() map[string]*backend.Tally {
	return map[string]*backend.Tally{"proxy": &p.ProxyReads, "api": &p.APIReads, "resp": &p.RESPReads}
}

func (p *Pod) report() report.Report {
	stats := p.Stats()
	r := report.Report{
		Redis: map[string]report.Failure{}, Subscribed: stats.Channel.Connected, Voidings: map[string]string{},
	}
	if c := p.Plan.Channel; c != nil {
		r.ChannelFailure = p.redis[c.Server.ID].needs.explain(redisclient.Classify(stats.Channel.Err))
	}
	r.Loads, r.NeedNative = int64(p.OriginLoads.Load()), int64(p.NeedNative.Load())
	for _, tally := range p.tallies() {
		r.Hits += tally[backend.Hit].Value() + tally[backend.Stale].Value()
		r.Misses += tally[backend.Miss].Value() + tally[backend.Collapsed].Value() + tally[backend.Bypass].Value()
		r.LoadsSaved += tally[backend.Collapsed].Value()
	}
	if p.native != nil {
		r.Commands, r.RedisCommands = p.RESPCommands.Value(), p.native.CommandsSent()
	}
	r.MissReasons = p.missReasons()
	r.Evictions, r.RedisEvictions = p.evictions(&stats)
	for _, level := range stats.Levels {
		r.Entries, r.Bytes = r.Entries+int64(level.Entries), r.Bytes+int64(level.Bytes)
		if f := level.Failovers; f.Reason != nil {
			r.Voidings[f.Master] = f.Reason.Error()
		}
	}
	serves := p.unready() == ""
	for id, server := range p.redis {
		failure := server.needs.explain(server.failure.Load())
		if !p.joined.Load() {
			failure = cmp.Or(failure, server.needs.essential())
		}
		if failure != nil {
			r.Redis[id] = *failure
		}
	}
	if serves {
		r.Lacks, r.DoesWithout = p.unmetNeeds(needs.Essential, needs.Important), p.unmetNeeds(needs.Optional)
		r.WritesFail, r.LoadsFail = p.whyWritesFail(r.ChannelFailure), p.proxy.WhyLoadsFail()
	}
	return r
}

// whyWritesFail goes through the servers in the plan's order, so that the answer stays the same.
func (p *Pod) whyWritesFail(channel *report.Failure) string {
	for _, server := range p.Plan.Servers() {
		s := p.redis[server.ID]
		failure := s.needs.explain(cmp.Or(s.failure.Load(), s.refusals.current()))
		if c := p.Plan.Channel; failure == nil && c != nil && c.Server.ID == server.ID {
			failure = channel
		}
		if failure != nil {
			return s.sentence(failure)
		}
	}
	return ""
}

func (p *Pod) unmetNeeds(weights ...needs.Weight) string {
	var sentences []string
	for _, server := range p.Plan.Servers() {
		s := p.redis[server.ID]
		failures := s.needs.unmet(weights...)
		if p.native != nil {
			failures = append(failures, needs.OfNative(p.Plan, p.native.Lacks()).Unmet(weights...)...)
		}
		if failure := report.Join(failures); failure != nil {
			sentences = append(sentences, s.sentence(failure))
		}
	}
	return strings.Join(sentences, ". ")
}
