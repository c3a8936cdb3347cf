package insights_test

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

var (
	long   = flag.Bool("long", false, "also check the predictions on the long workloads")
	traces = flag.String("traces", "", "a folder of *.trace.xz files of big-endian 32-bit keys, to check them on too")
)

const (
	kiB, miB = 1 << 10, 1 << 20
)

// workload is a client that stores what it misses.
type workload struct {
	name    string
	maxSize int
	reads   int
	key     func(r *rand.Rand, read int) int
	size    func(key int) int
	// ttl is in milliseconds. Of every 100 keys that are read, changes are then written or deleted.
	ttl, changes int
	// batch is how many keys it asks for at once. The default is 32.
	batch int
	// bursty lets the predictions that are called rough be further off.
	bursty bool
	// open starts a tier with that memory level. The default is a Memory tier, read over RESP.
	open func(t *testing.T, w *workload, memory string) tier
}

type tier struct {
	podtest.Replica
	read   func(keys []int)
	change func(key int, deletes bool)
}

func zipf(keys int, skew float64) func(*rand.Rand, int) int {
	top := math.Pow(float64(keys), 1-skew)
	return func(r *rand.Rand, _ int) int { return int(math.Pow(1+r.Float64()*(top-1), 1/(1-skew))) }
}

func fixed(size int) func(int) int { return func(int) int { return size } }

// mixed spreads sizes evenly over the orders of magnitude.
func mixed(least, most float64) func(int) int {
	return func(key int) int {
		return int(least * math.Pow(most/least, rand.New(rand.NewPCG(uint64(key), 7)).Float64()))
	}
}

var filler = strings.Repeat("v", miB)

func nameOf(key int) string { return "item:" + strconv.Itoa(key) }

func overRESP(t *testing.T, w *workload, r podtest.Replica) tier {
	client := redis.NewClient(&redis.Options{Addr: r.Addrs.RESP, Password: testenv.Token, ReadTimeout: testenv.Patience})
	t.Cleanup(func() { _ = client.Close() })
	ctx := t.Context()
	set := func(to redis.Pipeliner, key int) {
		if w.ttl > 0 {
			to.Do(ctx, "SET", nameOf(key), filler[:w.size(key)], "PX", w.ttl)
		} else {
			to.Set(ctx, nameOf(key), filler[:w.size(key)], 0)
		}
	}
	next := client.Pipeline()
	return tier{
		Replica: r,
		read: func(keys []int) {
			_, err := next.Exec(ctx) // the writes since the last reads
			testenv.OK(t, err)
			var gets []*redis.StringCmd
			for _, key := range keys {
				gets = append(gets, next.Get(ctx, nameOf(key)))
			}
			_, _ = next.Exec(ctx) // each reply is checked
			for i, get := range gets {
				if errors.Is(get.Err(), redis.Nil) {
					set(next, keys[i])
				} else {
					testenv.OK(t, get.Err())
				}
			}
		},
		change: func(key int, deletes bool) {
			if deletes {
				next.Del(ctx, nameOf(key))
			} else {
				set(next, key)
			}
		},
	}
}

func alone(memory string) string { return podtest.Alone + ", memory: " + memory }

func inMemory(t *testing.T, w *workload, memory string) tier {
	return overRESP(t, w, podtest.Start(t, alone(memory)))
}

// overRedis gives a Native tier's Redis nearly all keys beforehand. It would not hold a family that is written
// at every miss.
func overRedis(keyspace string) func(*testing.T, *workload, string) tier {
	return func(t *testing.T, w *workload, memory string) tier {
		server := testenv.StartRedis(t)
		if strings.HasPrefix(keyspace, "Native") {
			fill, stored, random := server.Client(t).Pipeline(), map[int]bool{}, rand.New(rand.NewPCG(1, 2))
			for read := range 2 * w.reads {
				if key := w.key(random, read%w.reads); !stored[key] {
					stored[key] = true
					fill.Set(t.Context(), nameOf(key), filler[:w.size(key)], 0)
				}
			}
			_, err := fill.Exec(t.Context())
			testenv.OK(t, err)
		}
		redis := podtest.External(server.Addr)
		return overRESP(t, w, podtest.Start(t,
			"keyspace: "+keyspace+", type: Composite, levels: [{memory: "+memory+"}, {redis: "+redis+"}]"))
	}
}

func overKeyAPI(t *testing.T, w *workload, memory string) tier {
	r := podtest.Start(t, alone(memory))
	return tier{Replica: r, read: func(keys []int) {
		for _, key := range keys {
			if path := "/v1/keys/" + nameOf(key); r.Call("GET", path, "").Status == http.StatusNotFound {
				r.Call("PUT", path, filler[:w.size(key)]).Expect(t, http.StatusNoContent, "")
			}
		}
	}}
}

// asPages has two variants of every other page, and purges by tag and by URL.
func asPages(t *testing.T, w *workload, memory string) tier {
	origin := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, in *http.Request) {
		key, _ := strconv.Atoi(strings.TrimPrefix(in.URL.Path, "/items/"))
		out.Header().Set("Cache-Control", "max-age=3600")
		out.Header().Set("Cache-Tag", nameOf(key))
		out.Header().Set("Content-Length", strconv.Itoa(w.size(key)))
		if key%2 == 0 {
			out.Header().Set("Vary", "Accept-Language")
		}
		fmt.Fprint(out, filler[:w.size(key)])
	}))
	t.Cleanup(origin.Close)
	r, count := podtest.Start(t, alone(memory), "origin: {url: '"+origin.URL+"'}"), 0
	return tier{
		Replica: r,
		read: func(keys []int) {
			for _, key := range keys {
				count++
				r.Get("/items/"+strconv.Itoa(key), "Accept-Language: "+[]string{"en", "en", "de"}[count%3]).Expect(t, 200, "")
			}
		},
		change: func(key int, byURL bool) {
			body := fmt.Sprintf(`{"tags": [%q]}`, nameOf(key))
			if byURL {
				body = fmt.Sprintf(`{"urls": ["/items/%d"]}`, key)
			}
			r.Call("POST", "/v1/invalidate", body).Expect(t, http.StatusNoContent, "")
		},
	}
}

func reportOf(t *testing.T, r podtest.Replica) (report insights.Report) {
	t.Helper()
	testenv.OK(t, json.Unmarshal([]byte(r.Call("GET", "/v1/insights", "").Expect(t, 200, "").Body), &report))
	return report
}

// memoryHitRatio goes by the counts that the metrics show, which owe nothing to the insights.
func memoryHitRatio(r podtest.Replica, reads int) float64 {
	hits := r.ProxyReads[backend.Hit].Value() + r.APIReads[backend.Hit].Value() + r.RESPReads[backend.Hit].Value()
	if levels := r.Stats().Levels; len(levels) > 1 && !r.Plan.Native {
		hits -= int64(levels[1].Hits)
	}
	return float64(hits) / float64(reads)
}

// check gives a tier of each size the same traffic at the same time.
func (w workload) check(t *testing.T) {
	if w.open == nil {
		w.open = inMemory
	}
	var tiers []tier
	for size := w.maxSize / 4; size <= 8*w.maxSize; size *= 2 {
		tiers = append(tiers, w.open(t, &w, fmt.Sprintf("{maxSize: '%d'}", size)))
	}
	batch := cmp.Or(w.batch, 32)
	random, keys := rand.New(rand.NewPCG(1, 2)), make([]int, batch)
	reads := w.reads / batch * batch
	for read := 0; read < reads; read += batch {
		for i := range keys {
			keys[i] = w.key(random, read+i)
		}
		changed := keys[:(w.changes*batch+random.IntN(100))/100]
		for _, tier := range tiers {
			tier.read(keys)
			for i, key := range changed {
				tier.change(key, (read/batch+i)%2 == 0)
			}
		}
	}
	report := reportOf(t, tiers[2].Replica)
	testenv.Equal(t, "sizes, with the note "+report.Note, len(report.Sizes), len(tiers))
	line, worst, worstRough := "", 0.0, 0.0
	for i, size := range report.Sizes {
		testenv.Equal(t, "size", size.MaxSize, tiers[i].Plan.Levels[0].Memory.MaxBytes)
		predicted, got := 100*size.HitRatio, 100*memoryHitRatio(tiers[i].Replica, reads)
		line += fmt.Sprintf("  %.1f/%.1f", predicted, got)
		if size.Rough && w.bursty {
			line, worstRough = line+"?", max(worstRough, math.Abs(predicted-got))
		} else {
			worst = max(worst, math.Abs(predicted-got))
		}
	}
	testenv.Equal(t, "the largest tier has hits", memoryHitRatio(tiers[len(tiers)-1].Replica, reads) > 0.1, true)
	t.Logf("predicted/got:%s  worst %.1f, of the rough ones %.1f", line, worst, worstRough)
	if worst > 4 || worstRough > 15 {
		t.Errorf("a prediction is off by %.1f points", max(worst, worstRough))
	}
}

func TestPredictionsAreWithinFourPointsOfRealTiers(t *testing.T) {
	small := fixed(100)
	workloads := []workload{
		{name: "mixed sizes", maxSize: 2 * miB, reads: 12_000, key: zipf(8000, 0.8), size: mixed(30, 8000), changes: 5},
		{name: "each key twice in a pipeline", maxSize: 512 * kiB, reads: 12_000, size: small,
			key: func(_ *rand.Rand, read int) int { return zipf(3000, 0.6)(rand.New(rand.NewPCG(uint64(read/2), 7)), 0) }},
		{name: "pages", maxSize: 512 * kiB, reads: 2000, key: zipf(600, 0.7), size: small, changes: 4, open: asPages},
		{name: "Native", maxSize: 512 * kiB, reads: 3000, key: zipf(2000, 0.9), size: fixed(500), batch: 1,
			open: overRedis("Native")},
		{name: "Native and too small", maxSize: 128 * kiB, reads: 16_000, key: zipf(3000, 0.6), size: fixed(500),
			open: overRedis("Native")},
	}
	if *long {
		workloads = append(workloads, longWorkloads()...)
	}
	for _, w := range append(workloads, traceWorkloads(t)...) {
		t.Run(w.name, w.check)
	}
}

func longWorkloads() []workload {
	const reads = 200_000
	small, usual := fixed(100), zipf(100_000, 0.9)
	return []workload{
		{name: "Zipf", maxSize: 2 * miB, reads: reads, key: usual, size: small},
		{name: "Zipf with mixed sizes", maxSize: 8 * miB, reads: reads / 2, key: usual, size: mixed(10, 20_000)},
		{name: "scans", maxSize: 2 * miB, reads: reads, size: small, key: func(r *rand.Rand, read int) int {
			if read/10_000%3 == 2 {
				return 1e6 + read
			}
			return usual(r, read)
		}},
		{name: "loop", maxSize: 2 * miB, reads: reads, size: small,
			key: func(_ *rand.Rand, read int) int { return read % 16_000 }},
		{name: "drift", maxSize: miB, reads: reads, size: small,
			key: func(r *rand.Rand, read int) int { return read/8 + int(r.ExpFloat64()*2000) }},
		{name: "short lifetimes", maxSize: miB, reads: reads / 2, key: zipf(30_000, 0.7), size: small, ttl: 2000},
		{name: "many changes", maxSize: miB, reads: reads / 2, key: zipf(30_000, 0.8), size: small, changes: 40},
		{name: "five hot keys", maxSize: miB, reads: reads, size: small, changes: 3, key: func(r *rand.Rand, _ int) int {
			return []int{r.IntN(5), r.IntN(5), r.IntN(40_000)}[r.IntN(3)]
		}},
		{name: "large values", maxSize: 16 * miB, reads: 4000, key: zipf(600, 0.7), size: mixed(30_000, 900_000)},
		{name: "tiny", maxSize: 64 * kiB, reads: reads / 4, key: zipf(3000, 0.8), size: mixed(10, 1000)},
		{name: "huge", maxSize: 64 << 30, reads: reads / 2, key: usual, size: small},
		{name: "key API", maxSize: 512 * kiB, reads: 8000, key: zipf(4000, 0.8), size: fixed(500), open: overKeyAPI},
		{name: "Composite", maxSize: miB, reads: 20_000, key: zipf(8000, 0.8), size: fixed(500), changes: 3,
			open: overRedis("Tier")},
		{name: "Native with changes", maxSize: miB, reads: 20_000, key: zipf(8000, 0.8), size: fixed(500), changes: 1,
			batch: 4, open: overRedis("Native")},
		{name: "Native in pipelines", maxSize: 512 * kiB, reads: reads, key: zipf(8000, 0.8), size: fixed(500),
			open: overRedis("Native")},
		{name: "Native with keys.only", maxSize: 512 * kiB, reads: reads, key: zipf(8000, 0.8), size: fixed(500),
			open: overRedis("Native, keys: {only: ['*']}")},
		{name: "Native and crowded", maxSize: 256 * kiB, reads: reads / 4, key: zipf(8000, 0.6), size: fixed(500), batch: 1,
			open: overRedis("Native")},
		{name: "Native with a loop", maxSize: 512 * kiB, reads: reads / 2, size: fixed(500), batch: 8,
			key: func(_ *rand.Rand, read int) int { return 1 + read%4000 }, open: overRedis("Native")},
		{name: "Native, crowded and changing", maxSize: 256 * kiB, reads: reads / 4, key: zipf(8000, 0.7), size: fixed(500),
			changes: 3, batch: 4, open: overRedis("Native")},
		{name: "many pages", maxSize: 2 * miB, reads: 12_000, key: zipf(3000, 0.8), size: mixed(300, 9000), changes: 2,
			open: asPages},
	}
}

func traceWorkloads(t *testing.T) (workloads []workload) {
	if *traces == "" {
		return nil
	}
	files, err := filepath.Glob(filepath.Join(*traces, "*.trace.xz"))
	testenv.OK(t, err)
	testenv.Equal(t, *traces+" has traces", len(files) > 0, true)
	for _, file := range slices.Backward(files) {
		data, err := exec.Command("xz", "--decompress", "--stdout", "--", file).Output()
		testenv.OK(t, err)
		name := strings.TrimSuffix(filepath.Base(file), ".trace.xz")
		key := func(_ *rand.Rand, read int) int { return int(binary.BigEndian.Uint32(data[4*read:])) }
		// The first reads, with little memory, are the hardest case.
		for _, w := range []workload{
			{maxSize: miB, reads: 1_000_000},
			{maxSize: miB, reads: 50_000, bursty: true},
			{maxSize: 256 * kiB, reads: 200_000, bursty: true},
		} {
			w.reads, w.key, w.size = min(len(data)/4, w.reads), key, fixed(100)
			w.name = fmt.Sprintf("%s, %d reads in %dKi", name, w.reads, w.maxSize/kiB)
			native, sized := w, w
			native.name, native.open = w.name+", Native", overRedis("Native")
			sized.name, sized.maxSize, sized.size = w.name+", mixed sizes", 4*w.maxSize, mixed(10, 10_000)
			workloads = append(workloads, w, native, sized)
		}
	}
	return workloads
}
