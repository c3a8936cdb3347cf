package lease

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// maxHeld bounds a connection's leases, and so the round trips of one MGET.
const maxHeld = 128

var (
	errCrowded = errors.New("other commands wait on the connection")
	errGone    = errors.New("the client has gone")
)

// Holder is one connection under implicit leases. The first client to miss a key gets a null and so
// the lease. Its plain SET, which revokes the lease, wakes the others. The leases are the engine's own.
// This only keeps their tokens, which such a client never sees.
type Holder struct {
	keys   *Implicit
	client *port.Client
	held   map[string]held
}

type held struct {
	token string
	ends  time.Time
	// early frees a lease that is to last less than leaseTTL. It may be nil.
	early *time.Timer
}

// Holder returns a Holder, which the caller must Close.
func (m *Implicit) Holder(c *port.Client) *Holder { return &Holder{keys: m, client: c} }

// Implicit reports whether the client's misses take leases. One that cannot write must not be waited for.
func (h *Holder) Implicit() bool {
	return h.keys.notes != nil && h.client.Access == credentials.ReadWrite
}

// Found notes keys that were read or written with a value. It keeps no reference to them.
func (h *Holder) Found(keys ...string) {
	if h.keys.notes == nil {
		return
	}
	for _, key := range keys {
		h.keys.found(key)
		h.forget(key)
	}
}

func (h *Holder) forget(key string) {
	if lease := h.held[key]; lease.early != nil {
		lease.early.Stop()
	}
	delete(h.held, key)
}

// Close frees the leases, so that a waiter takes each over.
func (h *Holder) Close() {
	var releases sync.WaitGroup
	for key, lease := range h.held {
		h.forget(key)
		if time.Now().Before(lease.ends) {
			releases.Go(func() { h.release(key, lease.token) })
		}
	}
	releases.Wait()
}

func (h *Holder) release(key, token string) {
	_ = h.client.Leases.Release(h.client.Ctx, key, token) // it runs out otherwise
}

// Await takes the lease of each key that has missed, or waits for its holder. It reports whether some
// key now has a value. A wait that fails reads as a miss.
func (h *Holder) Await(missed []string) (filled bool) {
	if len(missed) == 0 || !h.Implicit() {
		return false
	}
	for key, lease := range h.held {
		if time.Now().After(lease.ends) {
			h.forget(key)
		}
	}
	w := wait{Holder: h, began: time.Now(), owed: slices.Collect(maps.Keys(h.held))}
	defer w.end()
	// All clients take their keys in one order, so no two batches wait for each other.
	missed = slices.Compact(slices.Sorted(slices.Values(missed)))
	for _, key := range missed[:min(len(missed), maxHeld)] {
		if _, own := h.held[key]; !own {
			filled = w.acquire(key) || filled
		}
	}
	return filled
}

func (h *Holder) keep(key, token string, lasts time.Duration) {
	if len(h.held) == 0 || len(h.held) == maxHeld { // the older ones end by themselves
		h.held = map[string]held{}
	}
	lease := held{token: token, ends: time.Now().Add(lasts)}
	if lasts < h.keys.leaseTTL {
		lease.early = time.AfterFunc(lasts, func() { h.release(key, token) })
	}
	h.held[key] = lease
}

// wait is one command's. Its keys share the time.
type wait struct {
	*Holder
	began time.Time
	// owed are the keys that earlier commands took leases on.
	owed []string
	// ctx, unless nil, ends when the client has gone or has waited enough with other commands.
	ctx  context.Context
	stop func()
}

func (w *wait) acquire(key string) (filled bool) {
	patience, leases := w.keys.missed(key), w.client.Leases
	if patience == 0 {
		return false
	}
	_, token, err := leases.TryAcquire(w.client.Ctx, key)
	if errors.Is(err, cachecore.ErrNotFound) {
		token, err = w.forHolder(key, patience)
	}
	if token != "" {
		w.keep(key, token, patience)
	}
	return token == "" && err == nil
}

func (w *wait) forHolder(key string, patience time.Duration) (token string, err error) {
	// Two connections may each wait for a value that the other sends only after its own wait.
	bound := patience
	if bound > shortWait && w.owesAValue() {
		bound = shortWait
	}
	if w.ctx == nil {
		w.watch()
	}
	ctx, cancel := context.WithDeadline(w.ctx, w.began.Add(bound))
	defer cancel()
	if ctx.Err() != nil {
		return "", ctx.Err()
	}
	_, token, err = w.client.Leases.Acquire(ctx, key)
	switch cause := context.Cause(w.ctx); {
	case token == "" && err == nil, errors.Is(cause, errGone):
	case time.Since(w.began) > patience*3/4:
		w.keys.waitedInVain(key, strikesToGiveUp)
	case errors.Is(cause, errCrowded):
		w.keys.waitedInVain(key, 1)
	}
	return token, err
}

// owesAValue looks, because the SET may have come on another connection, to another replica.
func (w *wait) owesAValue() bool {
	for ; len(w.owed) > 0; w.owed = w.owed[1:] {
		if _, err := w.client.Keys.Lookup(w.client.Ctx, w.owed[0]); err != nil {
			return true
		}
		w.forget(w.owed[0])
	}
	return false
}

func (w *wait) watch() {
	_ = w.client.Out.Flush() // earlier replies must not wait with this one; a failure shows at the next read
	ctx, cancel := context.WithCancelCause(w.client.Ctx)
	crowded := sync.OnceFunc(func() {
		time.AfterFunc(time.Until(w.began.Add(crowdedWait)), func() { cancel(errCrowded) })
	})
	if w.client.HasInput() {
		crowded()
	}
	unwatch := w.client.Conn.Watch(crowded, func() { cancel(errGone) })
	w.ctx, w.stop = ctx, func() {
		unwatch()
		cancel(nil)
	}
}

func (w *wait) end() {
	if w.stop != nil {
		w.stop()
	}
}
