//go:build linux

package member_test

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/member"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

var (
	ctx   = context.Background()
	hosts atomic.Int32
)

// TestMain is a member when it is given a member's arguments, so that a test can kill or freeze one.
func TestMain(m *testing.M) {
	if len(os.Args) < 6 || os.Args[1] != "member" {
		os.Exit(m.Run())
	}
	running, _ := signal.NotifyContext(ctx, syscall.SIGTERM)
	index, _ := strconv.Atoi(os.Args[2])
	run, options := member.Run, member.Options{
		Index: index, Bind: os.Args[3], ConfigDir: os.Args[4], WorkDir: os.Args[5], MaxBytes: 64 << 20,
		Args: []string{"--loglevel", "warning"}, Attributes: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL},
		Log: slog.New(slog.NewTextHandler(os.Stderr, nil)),
	}
	if len(os.Args) > 6 {
		run, options.PodIP, options.Seed = member.RunInCluster, options.Bind, os.Args[6]
	}
	if err := run(running, options); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// group is three members, each on a loopback address of its own, since the ports are fixed.
type group struct {
	*testing.T
	sentinel.Config
	dir     string
	members [sentinel.Members]*testenv.Process
}

func newHost() string {
	return fmt.Sprintf("127.%d.%d.%d", 1+os.Getpid()/256%200, os.Getpid()%256, 1+hosts.Add(1)%250)
}

func newGroup(t *testing.T) *group {
	certificate := testenv.NewCertificate(t, "redis")
	g := &group{T: t, dir: t.TempDir(), Config: sentinel.Config{
		Group:   sentinel.Group{Name: rand.Text(), Password: rand.Text(), Cert: certificate.Cert, ServerName: "127.0.0.1"},
		Current: `a "first" one`, Plain: true, MaxBytes: 64 << 20,
	}}
	for i := range g.Hosts {
		g.Hosts[i] = newHost()
	}
	g.write(sentinel.CertFile, certificate.Cert)
	g.write(sentinel.KeyFile, certificate.Key)
	return g
}

// startGroup returns once member 0 is the master, has the key k, and could fail over.
func startGroup(t *testing.T) *group {
	t.Parallel()
	g := newGroup(t)
	g.mount()
	g.start(0, 1, 2)
	g.await(0, sentinel.Serving)
	g.await(1, sentinel.Following)
	g.set(0, "k", "v")
	return g
}

func (g *group) write(name, text string) {
	testenv.OK(g, os.WriteFile(filepath.Join(g.dir, "new"), []byte(text), 0o600))
	testenv.OK(g, os.Rename(filepath.Join(g.dir, "new"), filepath.Join(g.dir, name)))
}

func (g *group) mount() {
	text, err := json.Marshal(g.Config)
	testenv.OK(g, err)
	g.write(sentinel.ConfigFile, string(text))
}

func (g *group) start(members ...int) {
	self, err := os.Executable()
	testenv.OK(g, err)
	for _, i := range members {
		g.members[i] = testenv.NewProcess(g, self, "member", strconv.Itoa(i), g.Hosts[i], g.dir, g.TempDir())
		g.members[i].Start()
	}
}

// signal reaches a member's Redis and Sentinel too.
func (g *group) signal(signal syscall.Signal, members ...int) {
	for _, i := range members {
		testenv.OK(g, syscall.Kill(-g.members[i].PID(), signal))
	}
}

func (g *group) kill(members ...int) {
	g.signal(syscall.SIGKILL, members...)
	for _, i := range members {
		g.members[i].Kill()
	}
}

func (g *group) status(i int) sentinel.Status { return g.statusAt(g.Hosts[i]) }

func (g *group) statusAt(host string) sentinel.Status {
	asking, cancel := context.WithTimeout(ctx, sentinel.CallTimeout)
	defer cancel()
	status, _ := sentinel.StatusOf(asking, g.Group.Name, host)
	return status
}

func (g *group) await(i int, role sentinel.Role) {
	g.Helper()
	testenv.Eventually(g, fmt.Sprint("member ", i, " to be ", role), func() bool { return g.status(i).Role == role })
}

func (g *group) client(i int, password string) *redis.Client { return g.clientAt(g.Hosts[i], password) }

func (g *group) clientAt(host, password string) *redis.Client {
	client := redis.NewClient(&redis.Options{
		Addr: plan.Address(host, plan.RESPPort), Password: password,
		MaxRetries: -1, DialerRetries: 1, PipelinePoolSize: -1,
	})
	g.Cleanup(func() { _ = client.Close() })
	return client
}

// set returns once the replica has the value.
func (g *group) set(master int, key, value string) {
	g.Helper()
	client := g.client(master, g.Current)
	testenv.OK(g, client.Set(ctx, key, value, 0).Err())
	testenv.Eventually(g, "the replica", func() bool { return client.Wait(ctx, 1, sentinel.CallTimeout).Val() == 1 })
}

func (g *group) get(i int, key string) string {
	value, err := g.client(i, g.Current).Get(ctx, key).Result()
	if err != nil {
		return strings.Fields(err.Error())[0]
	}
	return value
}

// pod is a cache pod of a tier that has the group as its managed Redis.
func (g *group) pod(spec ...string) podtest.Replica {
	spec = append(spec, "type: Redis, redis: {onFailure: Fail, managed: {mode: Sentinel}}")
	config := podtest.Config(g.T, testenv.Tier("t", spec...))
	for _, server := range []*plan.Server{&config.Plan.Levels[0].Redis.Server, &config.Plan.Channel.Server} {
		server.Addresses = []string{testenv.FreeAddr(g)}
		server.Members = []string{plan.Address(g.Hosts[0], plan.RESPPort), plan.Address(g.Hosts[1], plan.RESPPort)}
		config.Credentials.Redis[server.ID] = credentials.Login{Password: g.Current}
	}
	r := podtest.Run(g.T, config)
	testenv.AwaitReady(g, r.Addrs.Metrics)
	return r
}

func awaitWrite(t *testing.T, r podtest.Replica, key, value string) {
	t.Helper()
	testenv.Eventually(t, "a write", func() bool { return r.Call("PUT", "/v1/keys/"+key, value).Status == 204 })
}
