package needs

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/redisclient"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
)

const trialTimeout = 15 * time.Second

// Trial tries what a plan needs of one of its servers, on connections of its own.
type Trial struct {
	Plan *plan.Plan
	redisclient.Route
	// Thorough adds what a running pod learns in other ways, and what only the tier's clients need.
	Thorough bool
}

// Run returns in a bounded time, whatever the server does.
func (t *Trial) Run(ctx context.Context) Findings {
	ctx, cancel := context.WithTimeout(ctx, trialTimeout)
	defer cancel()
	var found Findings
	switch t.Server.Mode {
	case v1alpha1.Sentinel:
		found = t.throughSentinels(ctx)
	case v1alpha1.Cluster:
		found = t.throughCluster(ctx)
	default:
		found = t.onMaster(ctx, t.Server.Addresses[0], "{0}")
	}
	if t.Thorough && t.Plan.Native && found.Unmet(Essential) == nil {
		found = append(found, t.ofNativePod(ctx)...)
	}
	return merge(found)
}

// onMaster takes a hash tag of that master.
func (t *Trial) onMaster(ctx context.Context, address, tag string) Findings {
	s := open(ctx, t.Node, address)
	defer s.close()
	is, found := s.identify(ctx)
	if found.Stopped() {
		return found
	}
	suitability := t.judge(is)
	if suitability.Unmet(Essential) != nil {
		return append(found, suitability...)
	}
	return slices.Concat(found, suitability, s.try(ctx, t.list(tag+"check-"+rand.Text(), is)))
}

// session is one connection to one address.
type session struct {
	node  redisnode.Node
	conn  *redis.Conn
	close func()
}

func open(ctx context.Context, node redisnode.Node, address string) *session {
	node.Address = address
	client := node.Client()
	keep := context.AfterFunc(ctx, func() { _ = client.Close() }) // a read follows only a deadline
	return &session{node: node, conn: client.Conn(), close: func() {
		keep()
		_ = client.Close()
	}}
}

// answered is the need that every other depends on.
func answered(address string, err error) Finding {
	return Finding{
		Need: "a connection and a login at " + address, Weight: Essential, Tried: true,
		Failure: redisclient.Classify(err), Stopped: err != nil,
	}
}

// try sends all requests in one round trip.
func (s *session) try(ctx context.Context, needs []need) (found Findings) {
	pipe, replies := s.conn.Pipeline(), make([]*redis.Cmd, len(needs))
	for i, n := range needs {
		var args []any // as go-redis takes them
		if n.script != "" {
			args = []any{"EVAL", n.script, 1, n.key}
		}
		for _, word := range n.request {
			args = append(args, word)
		}
		replies[i] = pipe.Do(ctx, args...)
	}
	if _, err := pipe.Exec(ctx); redisnode.IsDown(err) {
		return Findings{answered(s.node.Address, err)}
	}
	var further []need
	for i, n := range needs {
		if err := replies[i].Err(); redisnode.IsDown(err) {
			return Findings{answered(s.node.Address, err)}
		}
		f := Finding{Need: n.name, Weight: n.weight}
		blocked := slices.ContainsFunc(found, func(f Finding) bool { return f.Need == n.after && f.Failure != nil })
		if a, usable := answerOf(&n, replies[i]); usable && !blocked {
			f.Tried, f.Failure = n.judge(&n, a)
		}
		if f.Failure != nil {
			further = append(further, n.instead...)
		}
		found = append(found, f)
	}
	if len(further) == 0 {
		return found
	}
	again := open(ctx, s.node, s.node.Address) // this one may have subscribed
	defer again.close()
	return append(found, again.try(ctx, further)...)
}

// answerOf reports false for a script that did not get to its request.
func answerOf(n *need, command *redis.Cmd) (a answer, usable bool) {
	if n.script == "" {
		a.text, _ = command.Val().(string)
		if !errors.Is(command.Err(), redis.Nil) {
			a.err = command.Err()
		}
		return a, true
	}
	texts, err := command.StringSlice()
	if err != nil || len(texts) != 2 {
		return a, false
	}
	if texts[0] != "" {
		a.err = reply(texts[0])
	}
	a.text = texts[1]
	return a, true
}

// identify prefers HELLO, which no ACL can deny. Keyspace Native prefers INFO, since it needs the run ID.
func (s *session) identify(ctx context.Context) (redisnode.Identity, Findings) {
	reply, err := s.conn.Do(ctx, "HELLO", 2).Slice()
	words := make([]string, len(reply))
	for i, word := range reply {
		words[i] = fmt.Sprint(word)
	}
	is := redisnode.IdentityInHello(words)
	if err != nil && !redisnode.IsDown(err) {
		info := s.conn.Info(ctx)
		is, err = redisnode.ParseInfo(info.Val()).Identity(), info.Err()
	}
	if !redisnode.IsDown(err) {
		err = nil
	}
	return is, Findings{answered(s.node.Address, err)}
}

func (t *Trial) judge(is redisnode.Identity) Findings {
	version := Finding{Need: "Redis 7 or later, or Valkey", Tried: is.Version != ""}
	if version.Tried && !is.AtLeast(7, 0) {
		major, _, _ := strings.Cut(is.Version, ".")
		loss := "it has not been tested with a tier"
		if t.Plan.Native {
			version.Weight, loss = Essential, "keyspace Native cannot use it"
		}
		version.Failure = unmet(report.ReasonUnsuitable, "has version "+major, loss, "upgrade it to 7 or later")
	}
	found := Findings{version}
	// Behind a service's proxy, a Cluster's node may call itself standalone. The Cluster's commands have shown what it is.
	if t.Server.Mode != v1alpha1.Cluster {
		found = append(found, t.judgeMode(is.Mode, "standalone"))
	}
	if t.Thorough {
		role := Finding{Need: "a master", Weight: Important, Tried: is.Role != ""}
		if role.Tried && is.Role != "master" {
			role.Failure = unmet(report.ReasonRedisError, "is a read-only replica", "", "use the master's address")
		}
		found = append(found, role)
	}
	return found
}

func (t *Trial) judgeMode(mode, wanted string) Finding {
	f := Finding{Need: "a server for mode " + string(t.Server.Mode), Weight: Essential, Tried: mode != ""}
	wrong := func(cause, cure string) { f.Failure = unmet(report.ReasonUnsuitable, cause, "", cure) }
	switch mode {
	case "", wanted:
	case "cluster":
		wrong("is a Cluster", "set external.mode to Cluster")
	case "sentinel":
		wrong("is a Sentinel", "set external.mode to Sentinel, with a masterName")
	default:
		wrong("is a standalone server, and no "+string(t.Server.Mode), "set external.mode to Standalone")
	}
	return f
}

// ofNativePod has the keyspace survey the server, as it does in a pod.
func (t *Trial) ofNativePod(ctx context.Context) Findings {
	pool, kind := t.Pool(), upstream.Single
	defer func() { _ = pool.Close() }()
	client, _ := pool.(*redis.Client)
	if cluster, isCluster := pool.(*redis.ClusterClient); isCluster {
		master, err := cluster.MasterForKey(ctx, t.Plan.Channel.Name)
		if err != nil {
			return Findings{answered("the Cluster", err)}
		}
		client, kind = master, upstream.ClusterMaster
	}
	surveyed, err := upstream.Survey(ctx, client, t.Plan.Channel.Name, kind)
	if err != nil {
		return Findings{answered("the master", err)}
	}
	return OfNative(t.Plan, surveyed)
}

// OfNative weighs what keyspace Native has found out about its server.
func OfNative(p *plan.Plan, surveyed []upstream.Lack) (found Findings) {
	hasMemory := slices.ContainsFunc(p.Levels, func(level plan.Level) bool { return level.Memory != nil })
	for _, lack := range surveyed {
		f := Finding{Need: lack.Need, Tried: true}
		if lack.StopsMemory && hasMemory {
			f.Weight = Important
		}
		if lack.Loss != "" {
			f.Failure = unmet(report.ReasonCommandMissing, "does not allow "+lack.Need, lack.Loss, lack.Cure)
		}
		found = append(found, f)
	}
	return found
}
