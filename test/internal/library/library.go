// Package library lets a test call cachecore in another process, library-replica, to reach what no pod's port offers.
// That program is also built against each release, so it may use only what the oldest one exports.
package library

import "time"

// Config is library-replica's one argument, as JSON.
type Config struct {
	// Addr is where it takes calls.
	Addr string
	// Redis has the channel Prefix#channel, and unless MemoryOnly is set, a level under Prefix.
	Redis, Prefix string
	MemoryOnly    bool
	// Origin is the URL that loads go to. One key is a path there. A batch is posted to BatchPath as a JSON list,
	// and answered with a JSON object. Whatever is loaded has its key as a tag.
	Origin string
	// MaxStaleness is none if it is zero.
	MaxStaleness, NegativeTTL time.Duration
}

// BatchPath is where the origin takes batches.
const BatchPath = "/batch"

// Method is one of cachecore.Cache's.
type Method string

// The methods. Those that take one key are called for each key in turn.
const (
	Get           Method = "Get"
	GetSet        Method = "GetSet"
	GetSetMany    Method = "GetSetMany"
	Refresh       Method = "Refresh"
	Set           Method = "Set"
	Invalidate    Method = "Invalidate"
	InvalidateTag Method = "InvalidateTag"
	Clear         Method = "Clear"
)

// Call is a method with its arguments. Set gives each value its key as a tag.
type Call struct {
	Method       Method
	Keys, Values []string
}

// Health is the part of cachecore.Stats that shows a recovery.
type Health struct {
	Connected, Bypassed bool
	Members             int
	Silence             time.Duration
}
