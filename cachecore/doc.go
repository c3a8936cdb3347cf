// Package cachecore is a typed cache over memory and Redis, in which a miss is loaded once however
// many callers and processes want it, and an invalidated value does not come back.
//
// A [Cache] reads through a stack of levels, nearest first, built with [Memory], [Redis] and
// [Composite]. Callers that miss the same key share one flight, and flights in different processes
// share one lease in Redis. A channel ([ChannelOptions]) keeps the memory of replicas coherent.
//
// Memory levels hand the same value to every caller: treat values as read-only once cached.
// Where a call's context has an OpenTelemetry span that is recording, a miss adds spans below it.
package cachecore
