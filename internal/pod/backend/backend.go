// Package backend is what the front ends of one cache process share.
package backend

import (
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// Backend is one replica of a tier.
type Backend struct {
	Plan *plan.Plan
	// Cache stores nothing in keyspace Native. In keyspace Tier it is also Keys.
	Cache  *cachecore.Cache[item.Item]
	Keys   Keys
	Leases Leases
	// Database is the one that connections start in, and that the key API uses.
	Database int
	Budget   intake.Budget
	Log      *slog.Logger
	// Credentials changes when the mounted Secret does.
	Credentials atomic.Pointer[credentials.Bundle]
	// Draining is set once the process has been told to stop.
	Draining atomic.Bool

	ProxyReads, APIReads, RESPReads Tally
	// Insights hears of each read that a Tally counts, and of each write.
	Insights *insights.Recorder
	// RESPCommands counts the commands that clients have sent. TimeRESP takes how long a pipeline of them took.
	RESPCommands *xsync.Counter
	TimeRESP     func(time.Duration)
	// OriginLoads counts the engine's loads that asked the origin: others only rearrange a URL's entries.
	// CutLoads counts those that failed in a streamed body, after the engine had counted a success.
	OriginLoads, CutLoads atomic.Uint64
	// NeedNative counts the commands that were refused because only keyspace Native runs them.
	NeedNative atomic.Uint64
	// ProxyMisses counts the proxy's reads whose outcome is Miss or Bypass, by reason.
	ProxyMisses [report.MissReasonCount]atomic.Int64
}

// Stats returns the engine's counts.
func (b *Backend) Stats() cachecore.Stats { return b.Keys.Stats() }

// Open reports whether no token is needed.
func (b *Backend) Open() bool { return b.Credentials.Load().Token == "" }

// Access is what a client with this token may do.
func (b *Backend) Access(token string) credentials.Access {
	if b.Open() {
		return credentials.ReadWrite
	}
	return b.Credentials.Load().Access(token)
}

// Bearer returns the token in an Authorization header, or "".
func Bearer(authorization string) string {
	if scheme, token, _ := strings.Cut(authorization, " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(token)
	}
	return ""
}

// Authorizes reports whether a request has a token that may read and write.
func (b *Backend) Authorizes(r *http.Request) bool {
	return b.Access(Bearer(r.Header.Get("Authorization"))) == credentials.ReadWrite
}

// Outcome is how a read was answered.
type Outcome uint8

// The outcomes.
const (
	Hit Outcome = iota
	Stale
	Miss
	Collapsed
	Bypass
	outcomeCount
)

func (o Outcome) String() string {
	return [...]string{"hit", "stale", "miss", "collapsed", "bypass"}[o]
}

// Tally counts a front end's reads by outcome. The engine's own counts would not do: one request
// may look up several entries, and find only a marker that sends it to the origin.
type Tally [outcomeCount]*xsync.Counter

// NewTally returns a Tally at zero.
func NewTally() Tally {
	var t Tally
	for i := range t {
		t[i] = xsync.NewCounter()
	}
	return t
}

// Count adds one read.
func (t *Tally) Count(o Outcome) { t[o].Inc() }

// CountRead adds the read of a key.
func (t *Tally) CountRead(found bool, source cachecore.Source) {
	if found {
		t.Count(OutcomeOf(source))
	} else {
		t.Count(Miss)
	}
}

// OutcomeOf returns that of a read which has found a value.
func OutcomeOf(source cachecore.Source) Outcome {
	return [...]Outcome{cachecore.Hit: Hit, cachecore.Loaded: Miss, cachecore.Shared: Collapsed}[source]
}
