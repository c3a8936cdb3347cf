package pod

import (
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/cachetier/cachetier/internal/pod/backend"
)

// metrics reads most figures when it is scraped, so that a hit pays for none of them.
// Every label comes from the plan or a fixed list.
type metrics struct {
	pod              *Pod
	registry         *prometheus.Registry
	backgroundErrors prometheus.Counter
	duration         *prometheus.HistogramVec
	redisEvictions   *redisEvictions
}

func newMetrics(p *Pod) *metrics {
	m := &metrics{
		pod: p, registry: prometheus.NewRegistry(), redisEvictions: newRedisEvictions(),
		backgroundErrors: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "background_errors_total", Help: "Failures that no caller was told of.",
		}),
		duration: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name:    "request_duration_seconds",
			Help:    "Time to answer a request or a pipeline, leaving out runs of plain memory hits, and commands that block.",
			Buckets: prometheus.ExponentialBuckets(0.0001, 4, 10),
		}, []string{"port"}),
	}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	byTier := prometheus.WrapRegistererWith(prometheus.Labels{"tier": p.Plan.Name}, m.registry)
	prometheus.WrapRegistererWithPrefix("cachetier_", byTier).MustRegister(m, m.backgroundErrors, m.duration)
	return m
}

func (m *metrics) handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{})
}

func (m *metrics) timer(port string) func(time.Duration) {
	duration := m.duration.WithLabelValues(port)
	return func(took time.Duration) { duration.Observe(took.Seconds()) }
}

func (m *metrics) timed(port string, next http.Handler) http.Handler {
	observe := m.timer(port)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		began := time.Now()
		next.ServeHTTP(w, r)
		observe(time.Since(began))
	})
}

// Describe sends nothing, which makes the collector an unchecked one.
func (m *metrics) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	emitter := func(kind prometheus.ValueType) func(name, help string, value uint64, labels prometheus.Labels) {
		return func(name, help string, value uint64, labels prometheus.Labels) {
			out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, labels), kind, float64(value))
		}
	}
	seconds := func(name, help string, value time.Duration) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc(name, help, nil, nil), prometheus.GaugeValue, value.Seconds())
	}
	counter, gauge := emitter(prometheus.CounterValue), emitter(prometheus.GaugeValue)
	flag := map[bool]uint64{true: 1}
	p := m.pod
	stats := p.Stats()

	for port, tally := range p.tallies() {
		for outcome, count := range tally {
			counter("reads_total", "Reads by outcome. A collapsed one is a load saved.", uint64(count.Value()),
				prometheus.Labels{"port": port, "outcome": backend.Outcome(outcome).String()})
		}
	}
	for reason, count := range p.missReasons() {
		counter("misses_total", "Reads that were no hit, by reason.", uint64(count), prometheus.Labels{"reason": reason})
	}
	counter("loads_total", "Loads from the origin.", p.OriginLoads.Load(), nil)
	counter("load_failures_total", "Loads that failed.", stats.LoadFailures+p.CutLoads.Load(), nil)
	counter("lease_waits_total", "Waits for a lease that another held.", stats.LeaseWaits, nil)
	counter("refusals_total", "Calls refused at a limit on loads, waiters or leases.", stats.Refusals, nil)
	counter("need_native_total", "Commands refused because only keyspace Native runs them.", p.NeedNative.Load(), nil)
	counter("commands_total", "Commands received on the resp port.", uint64(p.RESPCommands.Value()), nil)
	if p.native != nil {
		counter("redis_commands_total", "Commands that a Native pod has sent to Redis.",
			uint64(p.native.CommandsSent()), nil)
	}
	gauge("waiters", "Callers that wait on a miss.", uint64(stats.Waiters), nil)
	for i, level := range stats.Levels {
		planned := p.Plan.Levels[i]
		labels := prometheus.Labels{"level": strconv.Itoa(i), "kind": planned.Kind()}
		counter("level_hits_total", "Searches that ended at a level.", level.Hits, labels)
		counter("level_misses_total", "Searches that went past a level.", level.Misses, labels)
		if planned.Memory == nil {
			gauge("level_up", "Whether a Redis level answers.",
				flag[!level.Bypassed && p.redis[planned.Redis.Server.ID].failure.Load() == nil], labels)
			counter("level_failovers_kept_total", "Failovers that the level's entries outlived.", level.Failovers.Kept, labels)
			counter("level_failovers_voided_total", "Failovers that voided them.", level.Failovers.Voided, labels)
			continue
		}
		counter("level_evictions_total", "Entries evicted to keep a memory level's bounds.", level.Evictions, labels)
		gauge("level_entries", "Entries in a memory level.", level.Entries, labels)
		gauge("level_bytes", "What a memory level's entries count against maxSize.", level.Bytes, labels)
		gauge("level_max_bytes", "A memory level's maxSize.", uint64(planned.Memory.MaxBytes), labels)
	}
	for _, size := range p.Insights.Sizes() {
		times := strconv.FormatFloat(float64(size.MaxSize)/float64(p.Plan.Levels[0].Memory.MaxBytes), 'g', 2, 64)
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("predicted_hit_ratio",
			"The share of reads that the first level would answer with so many times its maxSize.",
			nil, prometheus.Labels{"times": times}), prometheus.GaugeValue, size.HitRatio)
	}
	if p.Plan.Channel != nil {
		gauge("channel_connected", "Whether the pod is connected to its channel.", flag[stats.Channel.Connected], nil)
		seconds("channel_silence_seconds", "Age of the last heartbeat that came back through the subscription.",
			stats.Channel.Silence)
		out <- prometheus.MustNewConstSummary(prometheus.NewDesc("invalidation_delay_seconds",
			"Time until a message was published and acknowledged.", nil, nil),
			stats.Channel.Sent, stats.Channel.Waited.Seconds(), nil)
		gauge("channel_members", "Replicas that receive on the channel.", uint64(stats.Channel.Members), nil)
	}
	if warm := p.WarmStart(); warm != nil {
		gauge("warm_start_entries", "Entries that the pod copied before it turned ready.", uint64(warm.Entries), nil)
		seconds("warm_start_seconds", "How long the copy kept the pod unready.", warm.Took)
		gauge("warm_start_peers", "Peers from which a copy finished.", uint64(warm.Copied), nil)
		gauge("warm_start_failures", "Peers from which a copy did not finish.", uint64(warm.Failed), nil)
	}
}
