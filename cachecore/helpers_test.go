package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

type (
	cache   = cachecore.Cache[string]
	options = cachecore.Options[string]
	load    = cachecore.Load[string]
	loader  = cachecore.Loader[string]
	herd    = cachecore.HerdOptions
)

var (
	ctx       = context.Background()
	errOrigin = errors.New("the origin is down")
)

func open[V any](t testing.TB, o cachecore.Options[V]) *cachecore.Cache[V] {
	t.Helper()
	c, err := cachecore.New(o)
	ok(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func memory() cachecore.Store { return cachecore.Memory(cachecore.MemoryOptions{}) }

func shared(client redis.UniversalClient) cachecore.Store {
	return cachecore.Redis(client, cachecore.RedisOptions{Prefix: "p"})
}

func twoLevels(client redis.UniversalClient) cachecore.Store {
	return cachecore.Composite(memory(), shared(client))
}

func channelOn(client redis.UniversalClient) cachecore.ChannelOptions {
	return cachecore.ChannelOptions{Client: client, Name: "news"}
}

// replica is memory over Redis with a channel, on a client of its own.
func replica(t testing.TB, addr string, adjust ...func(*options)) *cache {
	client := testenv.Client(t, addr)
	o := options{Store: twoLevels(client), Channel: channelOn(client), Codec: cachecore.Raw[string]()}
	for _, change := range adjust {
		change(&o)
	}
	return open(t, o)
}

func memoryOnly(o *options) { o.Store = memory() }

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

const missing = "(missing)"

func holds(t testing.TB, c *cache, key, want string) {
	t.Helper()
	equal(t, "Get "+key, peek(t, c, key), want)
}

func peek(t testing.TB, c *cache, key string) string {
	t.Helper()
	got, found, err := c.Get(ctx, key)
	ok(t, err)
	if !found {
		return missing
	}
	return got
}

func constant(value string, tags ...string) loader {
	return func(_ context.Context, l *load) (string, error) {
		l.Tags = tags
		return value, nil
	}
}

func failing(context.Context, *load) (string, error) { return "", errOrigin }

func yields(t testing.TB, c *cache, key string, l loader, want string) {
	t.Helper()
	got, err := c.GetSet(ctx, key, l, 0)
	ok(t, err)
	equal(t, "GetSet "+key, got, want)
}

// gate is a loader whose every call waits for the test to say how it ends.
type gate struct {
	calls   atomic.Int32
	entered chan struct{}
	ending  chan loader
}

func newGate() *gate { return &gate{entered: make(chan struct{}, 1000), ending: make(chan loader)} }

func (g *gate) load(ctx context.Context, l *load) (string, error) {
	g.calls.Add(1)
	g.entered <- struct{}{}
	select {
	case end := <-g.ending:
		return end(ctx, l)
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// call is a call under way.
type call struct {
	done  chan struct{}
	value string
	err   error
}

func async(run func() (string, error)) *call {
	c := &call{done: make(chan struct{})}
	go func() {
		defer close(c.done)
		c.value, c.err = run()
	}()
	return c
}

func asyncErr(run func() error) *call { return async(func() (string, error) { return "", run() }) }

func getSet(c *cache, key string, l loader) *call {
	return async(func() (string, error) { return c.GetSet(ctx, key, l, 0) })
}

// lead starts a call and returns once its loader runs.
func (g *gate) lead(c *cache, key string) *call {
	leader := getSet(c, key, g.load)
	<-g.entered
	return leader
}

func (c *call) returns(t testing.TB, want string) {
	t.Helper()
	<-c.done
	ok(t, c.err)
	equal(t, "result", c.value, want)
}

func (c *call) fails(t testing.TB, want error) {
	t.Helper()
	<-c.done
	is(t, c.err, want)
}

func (c *call) pending() bool {
	select {
	case <-c.done:
		return false
	default:
		return true
	}
}

// parkedIn counts the goroutines that wait in a method's select. It serves where real sockets rule synctest out.
func parkedIn(method string) (count int) {
	stacks := make([]byte, 8<<20)
	for stack := range strings.SplitSeq(string(stacks[:runtime.Stack(stacks, true)]), "\n\n") {
		if lines := strings.SplitN(
			stack,
			"\n",
			3,
		); strings.Contains(lines[0], "[select") &&
			strings.Contains(lines[1], ")."+method+"(") {
			count++
		}
	}
	return count
}

// join starts n calls and returns once all are parked on a flight.
func join(t testing.TB, c *cache, n int, key string, l loader) []*call {
	t.Helper()
	var before int
	testenv.Eventually(
		t,
		"earlier callers to park",
		func() bool { before = parkedIn("Resolve"); return before >= c.Stats().Waiters },
	)
	calls := make([]*call, n)
	for i := range calls {
		calls[i] = getSet(c, key, l)
	}
	testenv.Eventually(t, "callers to park", func() bool { return parkedIn("Resolve") >= before+n })
	return calls
}

// trap stops the next Redis script of a kind, before it is sent or after its reply.
type trap struct {
	mu      sync.Mutex
	kind    string
	after   bool
	sprung  chan struct{}
	release chan struct{}
	// replies counts round trips with scripts, and repeat sends each acquire twice.
	replies atomic.Int32
	repeat  atomic.Bool
}

func trapOn(client redis.UniversalClient) *trap {
	tr := &trap{}
	client.AddHook(tr)
	return tr
}

// set returns a channel that is closed when the trap is sprung, and the function that lets go.
func (tr *trap) set(t testing.TB, kind string, after bool) (<-chan struct{}, func()) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	release := make(chan struct{})
	tr.kind, tr.after, tr.sprung, tr.release = kind, after, make(chan struct{}), release
	letGo := sync.OnceFunc(func() { close(release) })
	t.Cleanup(letGo)
	return tr.sprung, letGo
}

// kindOf tells the engine's scripts apart by their arguments.
func kindOf(command redis.Cmder) string {
	args := command.Args()
	if !strings.HasPrefix(command.Name(), "eval") {
		return ""
	}
	if _, bookkeeping, found := strings.Cut(fmt.Sprint(args[3]), "#"); found {
		return map[string]string{"tags": "ledger"}[bookkeeping]
	}
	if slices.Contains([]string{"set", "delete"}, fmt.Sprint(args[min(7, len(args)-1)])) {
		return "write"
	}
	return map[int]string{6: "read", 12: "acquire", 15: "settle"}[len(args)]
}

func (tr *trap) pass(commands []redis.Cmder, after bool) {
	tr.mu.Lock()
	caught := tr.kind != "" && tr.after == after && kindOf(commands[0]) == tr.kind && commands[0].Err() == nil
	sprung, release := tr.sprung, tr.release
	if caught {
		tr.kind = ""
	}
	tr.mu.Unlock()
	if caught {
		close(sprung)
		<-release
	}
}

func (tr *trap) around(commands []redis.Cmder, send func() error) error {
	tr.pass(commands, false)
	if tr.repeat.Load() && kindOf(commands[0]) == "acquire" {
		_ = send()
	}
	err := send()
	if strings.HasPrefix(commands[0].Name(), "eval") && !redis.HasErrorPrefix(commands[0].Err(), "NOSCRIPT") {
		tr.replies.Add(1)
	}
	if err == nil {
		tr.pass(commands, true)
	}
	return err
}

func (tr *trap) DialHook(next redis.DialHook) redis.DialHook { return next }

func (tr *trap) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, command redis.Cmder) error {
		return tr.around([]redis.Cmder{command}, func() error { return next(ctx, command) })
	}
}

func (tr *trap) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, commands []redis.Cmder) error {
		return tr.around(commands, func() error { return next(ctx, commands) })
	}
}

// reports collects what OnError hears.
type reports struct {
	mu   sync.Mutex
	errs []error
}

func (r *reports) add(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.errs = append(r.errs, err)
}

func (r *reports) count(kind error) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	n := 0
	for _, err := range r.errs {
		if errors.Is(err, kind) {
			n++
		}
	}
	return n
}

// awaitParked returns once n callers, in all caches together, wait for a flight.
func awaitParked(t testing.TB, n int) {
	t.Helper()
	testenv.Eventually(t, "callers to park", func() bool { return parkedIn("Resolve") >= n })
}

// patientClient has no timeout of its own that a test could reach.
func patientClient(t testing.TB, addr string) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: addr, ContextTimeoutEnabled: true, ReadTimeout: 2 * testenv.Patience})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// plainHook is the part of a client's hook that changes nothing.
type plainHook struct{}

func (plainHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (plainHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
