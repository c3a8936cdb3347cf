// Package insights owns what a pod learns of its traffic, in under 2 MiB: the hit ratio that each size of memory would
// have, the hottest keys, the counts by prefix, and what splits one page into many. The front ends tell it of reads
// and writes, by the engine's keys, and each memory tells it of its changes.
package insights

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights/miniature"
	"github.com/cachetier/cachetier/internal/pod/insights/top"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

const (
	hotPlaces, longestKey       = 512, 160
	prefixPlaces, longestPrefix = 256, 64
	// halfLife is how soon old traffic counts for half.
	halfLife = time.Hour
)

// Outcome is how a read was answered.
type Outcome uint8

// The outcomes.
const (
	// Hit is an answer from the first level, and DeeperHit one from any other.
	Hit Outcome = iota
	DeeperHit
	Miss
	// Passed is a miss whose value was not stored, only because memory is too small.
	Passed
	// Unkept is a miss that no size of memory would have spared.
	Unkept
)

// OutcomeOf returns that of a read which may have found a value.
func OutcomeOf[V any](found bool, result *cachecore.Result[V]) Outcome {
	switch {
	case !found || result.Source != cachecore.Hit:
		return Miss
	case result.Level > 0:
		return DeeperHit
	default:
		return Hit
	}
}

// The counts of a prefix.
const (
	hitCount = iota
	missCount
	writeCount
)

// Recorder is safe for concurrent use, and keeps no reference to the text that it is given. A nil one notes nothing.
type Recorder struct {
	pace    pace
	seed    maphash.Seed
	started time.Time
	level   miniature.Options
	// model is nil unless the first level is memory.
	model *miniature.Model

	mu            sync.Mutex
	hot, prefixes *top.Table
	splits        splits
	purges        purges
	sources       miniature.Source
	// hits are those of the first level.
	hits, reads float64
	aged        time.Duration
}

// New returns a Recorder for a pod of the tier.
func New(tier *plan.Plan) *Recorder {
	r := &Recorder{
		seed: maphash.MakeSeed(), started: time.Now(), pace: newPace(), splits: newSplits(),
		hot: top.New(hotPlaces, longestKey), prefixes: top.New(prefixPlaces, longestPrefix),
	}
	if len(tier.Levels) > 0 && tier.Levels[0].Memory != nil {
		front := tier.Levels[0].Memory
		r.level = miniature.Options{
			MaxBytes: front.MaxBytes, MaxEntries: front.MaxEntries, Sliding: front.Sliding,
			Backed: len(tier.Levels) > 1, RefreshAhead: tier.Herd.RefreshAhead,
		}
		if r.level.Backed {
			r.level.TTL = front.TTL
		}
		r.model = miniature.New(r.level)
	}
	return r
}

// subject is what is read or written.
type subject struct {
	// name is the engine's key, or for a page that of its URL. variant tells the pages of one URL apart.
	name, variant string
	// key is the user's, where name is that of a reply. host is a page's, if the tier tells hosts apart.
	key, host string
}

// Hits notes keys that the first level has answered.
func (r *Recorder) Hits(keys []string) {
	if r == nil || len(keys) == 0 || r.pace.skips(len(keys)) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := r.now()
	for _, key := range keys {
		r.note(&subject{name: key}, Hit, now)
	}
}

// Read notes the read of a key.
func (r *Recorder) Read(key string, outcome Outcome) { r.read(&subject{name: key}, outcome) }

// ReadReply notes a read in keyspace Native. name is that of the reply's copy, and key the first of the read.
func (r *Recorder) ReadReply(name, key string, outcome Outcome) {
	r.read(&subject{name: name, key: key}, outcome)
}

// ReadPage notes the read of a URL. selector is that of the page, if there is one.
func (r *Recorder) ReadPage(key, host, selector string, outcome Outcome) {
	r.read(&subject{name: key, host: host, variant: selector}, outcome)
}

func (r *Recorder) read(s *subject, outcome Outcome) {
	if r == nil || outcome == Hit && r.pace.skips(1) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.note(s, outcome, r.now())
}

func (r *Recorder) note(s *subject, outcome Outcome, now time.Duration) {
	hash := maphash.String(r.seed, s.name)
	if id := r.idOf(hash, s.variant); r.model != nil && r.model.Samples(id) {
		switch outcome {
		case Hit:
			r.model.Hit(id, now)
		case Miss, DeeperHit:
			r.model.Miss(id, outcome == Miss && !isPage(s.name), now)
		case Passed:
			r.model.Pass(id, now)
		case Unkept:
		}
	}
	text, count := textOf(s.name), hitCount
	if s.key != "" {
		text, hash = s.key, maphash.String(r.seed, s.key)
	}
	if outcome >= Miss {
		count = missCount
	}
	r.hot.Add(hash, s.host, text, count, outcome == Hit)
	r.countPrefix(text, count, outcome == Hit)
	r.reads++
	if outcome == Hit {
		r.hits++
		r.spend(now)
	} else {
		r.earn(now)
	}
}

// idOf takes the hash of a name.
func (r *Recorder) idOf(hash uint64, variant string) uint64 {
	if variant == "" {
		return hash
	}
	return hash ^ maphash.String(r.seed, variant)
}

func (r *Recorder) countPrefix(text string, count int, isSample bool) {
	prefix := prefixOf(text)
	r.prefixes.Add(maphash.String(r.seed, prefix), "", prefix, count, isSample)
}

// Write notes that a client of this pod has written or invalidated a key or a URL.
func (r *Recorder) Write(key string) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.countPrefix(textOf(key), writeCount, false)
}

// now also ages the counts.
func (r *Recorder) now() time.Duration {
	now := time.Since(r.started)
	if now-r.aged >= halfLife {
		r.age(now)
	}
	return now
}

// age leaves a quiet tier enough reads to tell by.
func (r *Recorder) age(now time.Duration) {
	r.aged = now
	if r.sampledReads() < 4*leastReads {
		return
	}
	r.hits, r.reads = r.hits/2, r.reads/2
	r.hot.Scale(0.5)
	r.prefixes.Scale(0.5)
	r.splits.names.Scale(0.5)
	if r.model != nil {
		r.model.Scale(0.5)
	}
}

func (r *Recorder) sampledReads() float64 {
	if r.model == nil {
		return r.reads
	}
	return r.reads * r.model.Share()
}
