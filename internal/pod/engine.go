package pod

import (
	"cmp"
	"time"

	"golang.org/x/time/rate"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy"
	"github.com/cachetier/cachetier/internal/pod/resp/tier"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

var compressions = map[string]cachecore.Compression{
	"gzip": cachecore.Gzip, "deflate": cachecore.Deflate, "zstd": cachecore.Zstd,
}

func (p *Pod) openEngine() (err error) {
	for _, server := range p.Plan.Servers() {
		p.redis[server.ID] = p.connect(server)
	}
	options := p.engineOptions()
	if p.Plan.Native {
		return p.openNative(options)
	}
	var stores []cachecore.Store
	for _, level := range p.Plan.Levels {
		stores = append(stores, p.storeOf(level))
	}
	options.Store = cachecore.Composite(stores...)
	if p.Cache, err = cachecore.New(options); err == nil {
		p.Keys, p.Leases, p.sessions = p.Cache, p.Cache.Leases(), tier.Sessions(p.implicit)
		insights.Follow(p.Insights, p.Cache)
	}
	return err
}

func (p *Pod) engineOptions() cachecore.Options[item.Item] {
	h, origin := p.Plan.Herd, cmp.Or(p.Plan.Origin, &plan.Origin{})
	// An outage fails every request alike, and the metrics count them all.
	logging := &rate.Sometimes{First: 10, Interval: time.Second}
	options := cachecore.Options[item.Item]{
		Codec: item.Codec{}, Size: item.Size, ExactWrites: true,
		// The front ends hold users to the stated limits. The rest is for our prefixes, and a page's headers.
		MaxKeySize:   proxy.MaxTargetSize + 64,
		MaxValueSize: int(p.Plan.MaxValueSize) + 4*proxy.MaxHeaderSize,
		Herd: cachecore.HerdOptions{
			LoadTimeout: h.LoadTimeout, LeaseTTL: h.LeaseTTL, RefreshAhead: h.RefreshAhead, TTLJitter: h.TTLJitter,
			MaxConcurrentLoads: h.MaxConcurrentLoads, MaxWaiters: h.MaxWaiters,
			Retries: origin.Retries, RetryBackoff: origin.RetryBackoff,
			// The proxy applies the stale windows and negativeTTL, page by page. Keys have no loader to need them.
		},
		BeforeLargeRead: p.Budget.AwaitHeap,
		OnError: func(err error) {
			p.metrics.backgroundErrors.Inc()
			logging.Do(func() { p.Log.Warn("the cache carried on past a failure", "error", err) })
		},
	}
	if c := p.Plan.Channel; c != nil {
		options.Channel = cachecore.ChannelOptions{
			Client: p.redis[c.Server.ID].client, Name: c.Name, Group: p.Plan.Namespace + "/" + p.Plan.Name,
			Eventual: c.Eventual, MaxStaleness: cmp.Or(c.MaxStaleness, cachecore.NoStaleness),
			ServerMark: c.Server.ServerMark,
		}
		if !c.Receives() {
			options.Channel.Role = cachecore.SendOnly
		}
	}
	return options
}

func (p *Pod) storeOf(level plan.Level) cachecore.Store {
	if m := level.Memory; m != nil {
		return cachecore.Memory(cachecore.MemoryOptions{
			MaxBytes: m.MaxBytes, MaxEntries: m.MaxEntries, TTL: m.TTL, Sliding: m.Sliding,
		})
	}
	r := level.Redis
	options := cachecore.RedisOptions{
		Prefix: r.Prefix, Name: r.Server.Data + "/" + r.Prefix, Compression: compressions[r.Compression],
		ServerMark: r.Server.ServerMark,
	}
	if r.Fail {
		options.OnFailure = cachecore.Fail
	}
	return cachecore.Redis(p.redis[r.Server.ID].client, options)
}
