// Package tracking owns CLIENT TRACKING: which client keeps copies of which keys, and the invalidations that are
// still to be sent to it. Redis does not see the reads that memory answers, so the pod tracks for its clients.
package tracking

import (
	"context"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

const (
	// maxTrackedBytes is about 150,000 short keys.
	maxTrackedBytes = 16 << 20
	trackedOverhead = 96
)

// Table is what the clients of one pod track.
type Table struct {
	redis *upstream.Server
	lines *upstream.Lines
	// drop removes the pod's copies of keys.
	drop func(keys []string)

	active   atomic.Bool
	ownLines atomic.Int64
	// These are the moments of the last write, and of the last to a key that has readers.
	written, trackedWritten atomic.Uint64
	inboxes                 *Inboxes

	mu      sync.Mutex
	all     map[*tracker]struct{}
	readers map[string][]*tracker
	bytes   int
}

// tracker is one client's tracking, from ON to OFF. It hears once of each key that it has read. The lock of the
// Table guards it.
type tracker struct {
	// inbox is where its invalidations go, and own is its client's. They are nil once the tracking is over.
	inbox, own *inbox
	prefixes   []string
}

func (t *tracker) tell(keys []string) {
	if t.inbox != nil && !t.inbox.add(keys) {
		t.own.addBrokenRedirect()
	}
}

// NewTable returns a Table with no clients. Its caller passes it what the lines announce.
// With no redis it tracks nothing, and only keeps the settings that the branches of its clients follow.
func NewTable(inboxes *Inboxes, redis *upstream.Server, lines *upstream.Lines, drop func(keys []string)) *Table {
	return &Table{
		redis: redis, lines: lines, drop: drop,
		inboxes: inboxes, all: map[*tracker]struct{}{}, readers: map[string][]*tracker{},
	}
}

// set starts a tracker, or gives it other settings. It keeps the keys that it has read.
func (t *Table) set(tr *tracker, settings tracker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*tr, t.all[tr] = settings, struct{}{}
	t.active.Store(true)
}

func (t *Table) stop(tr *tracker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	*tr = tracker{}
	delete(t.all, tr)
	if len(t.all) == 0 {
		t.readers, t.bytes = map[string][]*tracker{}, 0
		t.active.Store(false)
	}
}

// read makes room past the limit by announcing other keys as changed, as Redis does.
func (t *Table) read(tr *tracker, keys []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for other := range t.readers {
		if t.bytes <= maxTrackedBytes {
			break
		}
		t.tellReaders(other)
	}
	for _, key := range keys {
		readers := t.readers[key]
		if slices.Contains(readers, tr) {
			continue
		}
		t.bytes -= weight(len(key), readers)
		readers = append(slices.DeleteFunc(readers, func(r *tracker) bool { return r.inbox == nil }), tr)
		t.readers[key], t.bytes = readers, t.bytes+weight(len(key), readers)
	}
}

func weight(keySize int, readers []*tracker) int {
	const pointerSize = 8
	if len(readers) == 0 {
		return 0
	}
	return trackedOverhead + keySize + pointerSize*len(readers)
}

func (t *Table) tellReaders(key string) {
	readers := t.readers[key]
	for _, reader := range readers {
		reader.tell([]string{key})
	}
	t.bytes -= weight(len(key), readers)
	delete(t.readers, key)
}

// Written follows a write through the pod. With partial, it may have changed other keys too.
func (t *Table) Written(keys iter.Seq[string], partial bool) {
	if !t.active.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	now := uint64(t.redis.Now())
	t.written.Store(now)
	for key := range keys {
		if partial && len(t.readers) > 0 || t.readers[key] != nil {
			t.trackedWritten.Store(now)
			return
		}
	}
}

// Figures returns what INFO says of tracking, by the names of its fields. Redis's own are about the pods.
func (t *Table) Figures() map[string]int {
	t.mu.Lock()
	defer t.mu.Unlock()
	items, prefixes := 0, map[string]bool{}
	for _, readers := range t.readers {
		items += len(readers)
	}
	for tr := range t.all {
		for _, prefix := range tr.prefixes {
			prefixes[prefix] = true
		}
	}
	return map[string]int{
		"tracking_clients": len(t.all), "tracking_total_keys": len(t.readers), "tracking_total_items": items,
		"tracking_total_prefixes": len(prefixes),
	}
}

// tell takes keys, or nil for all, for one tracker.
func (t *Table) tell(tr *tracker, keys []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	tr.tell(keys)
}

// Changed tells clients of keys, or with nil that all may have changed. It does not block, and keeps no reference.
func (t *Table) Changed(keys []string) {
	if !t.active.Load() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, key := range keys {
		t.tellReaders(key)
	}
	if keys == nil {
		t.readers, t.bytes = map[string][]*tracker{}, 0
		for tr := range t.all {
			tr.tell(nil)
		}
	}
}

// WarnWhileCutOff keeps clients from holding copies for longer than the pod would, until ctx ends.
func (t *Table) WarnWhileCutOff(ctx context.Context, channel func() cachecore.ChannelStats) {
	const interval, silence = 250 * time.Millisecond, 1500 * time.Millisecond
	for ticks := time.Tick(interval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		if now := channel(); !now.Connected || now.Silence > silence {
			t.Changed(nil)
		}
	}
}
