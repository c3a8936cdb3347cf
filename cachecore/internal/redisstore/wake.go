package redisstore

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

// Watcher learns when a lease ends. Create it before the claim that may find the lease held.
type Watcher struct {
	store *Store
	lease string
	woken chan struct{}
}

// Watch returns a Watcher for the lease of key. The caller must Stop it.
func (s *Store) Watch(key string) *Watcher {
	w := &Watcher{store: s, lease: s.leaseKey(key), woken: make(chan struct{}, 1)}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.watchers[w.lease] == nil {
		s.watchers[w.lease] = map[*Watcher]struct{}{}
	}
	s.watchers[w.lease][w] = struct{}{}
	if !s.subscribed && s.life.Err() == nil {
		s.subscribed = true
		s.workers.Go(s.listen)
	}
	return w
}

// Wait returns when the lease may have ended. A dead holder sends nothing, so it also returns
// after heldFor, the lease's remaining lifetime.
func (w *Watcher) Wait(ctx context.Context, heldFor time.Duration) error {
	if heldFor < 0 {
		heldFor = w.store.LeaseTTL
	}
	timer := time.NewTimer(heldFor + time.Millisecond)
	defer timer.Stop()
	select {
	case <-w.woken:
	case <-timer.C:
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// Stop frees the Watcher.
func (w *Watcher) Stop() {
	s := w.store
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.watchers[w.lease], w); len(s.watchers[w.lease]) == 0 {
		delete(s.watchers, w.lease)
	}
}

func (s *Store) listen() {
	subscription := s.Client.Subscribe(s.life, s.wakeChannel())
	context.AfterFunc(s.life, func() { _ = subscription.Close() })
	for event := range subscription.ChannelWithSubscriptions() {
		s.mu.Lock()
		if message, ok := event.(*redis.Message); ok && message.Payload != "" {
			wake(s.watchers[message.Payload])
		} else { // cleared, or newly subscribed: any lease may have ended unseen
			for _, watchers := range s.watchers {
				wake(watchers)
			}
		}
		s.mu.Unlock()
	}
}

func wake(watchers map[*Watcher]struct{}) {
	for w := range watchers {
		select {
		case w.woken <- struct{}{}:
		default:
		}
	}
}
