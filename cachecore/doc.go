// Package cachecore is a typed cache over memory and Redis, in which a miss is loaded once however
// many callers and processes want it, and an invalidated value does not come back.
//
// Most programs need three calls. [New] builds a cache, [Cache.GetSet] reads a key and loads it on
// a miss, and [Cache.Invalidate] removes a key after its data has changed:
//
//	prices, err := cachecore.New(cachecore.Options[int]{})
//
//	price, err := prices.GetSet(ctx, "tea", func(ctx context.Context, load *cachecore.Load[int]) (int, error) {
//		return db.Price(ctx, load.Key)
//	}, time.Minute)
//
//	err = prices.Invalidate(ctx, "tea")
//
// Memory hands the same value to every caller, so treat a value as read-only once it is cached.
//
// # Several processes
//
// A [Cache] reads through a stack of levels, nearest first, which [Memory], [Redis], [Custom] and
// [Composite] describe. Callers that miss the same key share one load, and processes that share a
// Redis level do too. A channel ([ChannelOptions]) keeps the memory of those processes coherent.
//
// # Other keys, and several types
//
// [WithKeys] gives a cache keys of any comparable type. A [Hub] holds values of several types in
// one set of levels, with one channel.
//
// # For servers
//
// [Cache.Peek], [Cache.PeekRun], [Options.BeforeLargeRead] and [Leases] are for programs that serve
// a cache to others over a network, as a cache pod does. An application has no need of them.
//
// # A slow or failing origin
//
// [HerdOptions] can reload a value before it expires, and serve an expired one while its load is under way, has
// failed or has passed a soft timeout. With [Cache.BindBatch], such background loads share one batch.
//
// # Metrics and tracing
//
// The packages cacheprom and cacheotel export [Cache.Stats] to Prometheus and OpenTelemetry. Where a call's
// context has an OpenTelemetry span that is recording, a miss adds spans below it.
package cachecore
