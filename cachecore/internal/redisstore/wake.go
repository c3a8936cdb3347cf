package redisstore

import (
	"context"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// The leases of a batch end one after another. A Watcher of several lets them gather, until all have
// ended or none has for quietGap, so that its caller can take them over as one batch.
const (
	quietGap      = 50 * time.Millisecond
	longestGather = time.Second
)

// While a shard of a Cluster is failing, it may be the one with the subscription. Waiters then ask this often.
const doubtInterval = 100 * time.Millisecond

type watchers struct {
	sync.Mutex
	byLease    map[string]map[*Watcher]struct{}
	subscribed bool
}

// Watcher learns when leases end. Create it before the claim that may find them held.
type Watcher struct {
	store  *Store
	leases []string
	// woken is the leases that have ended since the last Wait. The lock of the store's watchers guards it.
	woken  map[string]struct{}
	signal chan struct{}
}

// Watch returns a Watcher for the leases of keys. The caller must Stop it.
func (s *Store) Watch(keys ...string) *Watcher {
	w := &Watcher{store: s, woken: map[string]struct{}{}, signal: make(chan struct{}, 1)}
	for _, key := range keys {
		w.leases = append(w.leases, s.leaseKey(key))
	}
	all := &s.watchers
	all.Lock()
	defer all.Unlock()
	for _, lease := range w.leases {
		if all.byLease[lease] == nil {
			all.byLease[lease] = map[*Watcher]struct{}{}
		}
		all.byLease[lease][w] = struct{}{}
	}
	all.subscribed = all.subscribed || s.Life.TryGo(s.listen)
	return w
}

// Wait returns the keys whose leases may have ended. held has the keys that are still awaited, each
// with the end of its lease's lifetime: a dead holder sends nothing.
func (w *Watcher) Wait(ctx context.Context, held map[string]time.Time) (due map[string]bool, err error) {
	leases, first := make(map[string]string, len(held)), time.Time{}
	for key, end := range held {
		leases[w.store.leaseKey(key)] = key
		if first.IsZero() || end.Before(first) {
			first = end
		}
	}
	due = map[string]bool{}
	var doubts <-chan time.Time
	if w.store.HasSpares() { // and so keys on several shards
		doubts = time.Tick(doubtInterval)
	}
	timer := time.NewTimer(time.Until(first) + time.Millisecond)
	defer timer.Stop()
	var gatherUntil time.Time
	for expired := false; ; {
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-w.signal:
			w.collectWoken(leases, due)
		case <-doubts:
			if w.store.Failing() {
				for key := range held {
					due[key] = true
				}
			}
		case <-timer.C:
			for key, end := range held {
				if time.Now().After(end) {
					due[key] = true
				}
			}
			expired = !gatherUntil.IsZero()
		}
		if len(due) == len(held) || expired {
			return due, nil
		}
		if len(due) > 0 {
			if gatherUntil.IsZero() {
				gatherUntil = time.Now().Add(longestGather)
			}
			timer.Reset(min(quietGap, time.Until(gatherUntil)))
		}
	}
}

func (w *Watcher) collectWoken(keyOf map[string]string, due map[string]bool) {
	w.store.watchers.Lock()
	defer w.store.watchers.Unlock()
	for lease := range w.woken {
		if key, awaited := keyOf[lease]; awaited {
			due[key] = true
		}
	}
	clear(w.woken)
}

// Stop frees the Watcher.
func (w *Watcher) Stop() {
	all := &w.store.watchers
	all.Lock()
	defer all.Unlock()
	for _, lease := range w.leases {
		delete(all.byLease[lease], w)
		if len(all.byLease[lease]) == 0 {
			delete(all.byLease, lease)
		}
	}
}

func (s *Store) listen() {
	subscription := s.Shards.Client.Subscribe(s.Life.Context(), s.wakeChannel())
	context.AfterFunc(s.Life.Context(), func() { _ = subscription.Close() })
	for event := range subscription.ChannelWithSubscriptions() {
		s.watchers.Lock()
		if message, ok := event.(*redis.Message); ok && message.Payload != "" {
			s.watchers.wake(message.Payload)
		} else { // cleared, or newly subscribed: any lease may have ended unseen
			for lease := range s.watchers.byLease {
				s.watchers.wake(lease)
			}
		}
		s.watchers.Unlock()
	}
}

func (all *watchers) wake(lease string) {
	for w := range all.byLease[lease] {
		w.woken[lease] = struct{}{}
		select {
		case w.signal <- struct{}{}:
		default:
		}
	}
}
