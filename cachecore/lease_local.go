package cachecore

import (
	"context"
	"errors"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

// localLease is a lease in a cache with no Redis level. Every replica applies the same claims,
// fills and invalidations in channel order, and so agrees on the holder.
type localLease struct {
	born   instant
	token  string
	expiry *time.Timer
	ended  chan struct{}
	onEnd  func()
}

func (s *shard[V]) endLease(key string) {
	if lease := s.leases[key]; lease != nil {
		delete(s.leases, key)
		lease.expiry.Stop()
		lease.onEnd()
		close(lease.ended)
	}
}

func (c *Cache[V]) localLease(key string) *localLease {
	s := c.keys.lock(key)
	defer s.Unlock()
	return s.leases[key]
}

func (c *Cache[V]) acquireLocal(ctx context.Context, key string, wait bool) (Result[V], string, error) {
	token := redisstore.NewToken(false)
	claim := channel.Message{Op: channel.Claim, Names: []string{key}, Token: token}
	for len(c.levels) > 0 {
		if c.localLease(key) == nil {
			if err := c.admit(&c.leases, c.options.Herd.MaxWaiters, "leases"); err != nil {
				return Result[V]{}, "", err
			}
			c.leases.Add(-1) // a claim counts from when it is applied, on every replica
			if err := c.broadcast(ctx, claim, func() { c.applyLease(claim, nil) }); ctx.Err() != nil {
				return Result[V]{}, "", context.Cause(ctx)
			} else if err != nil {
				c.options.OnError(err)
				break
			}
		}
		lease := c.localLease(key)
		won := lease != nil && lease.token == token
		if lease != nil && !won {
			if !wait {
				return Result[V]{}, "", ErrNotFound
			}
			c.counters.leaseWaits.Inc()
			select {
			case <-lease.ended:
			case <-ctx.Done():
				return Result[V]{}, "", context.Cause(ctx)
			}
		}
		// Even the winner looks again: a fill may have arrived just ahead of its claim.
		if f := c.look(&trip[V]{ctx: ctx, quiet: true}, key)[0]; f.found {
			if result, err := f.entry.result(c.now(), Shared, f.depth); !errors.Is(err, ErrNotFound) {
				if won {
					_ = c.Leases().Release(ctx, key, token) // it runs out otherwise
				}
				return result, "", nil
			}
		}
		if won {
			break
		}
	}
	return Result[V]{}, token, nil
}

func (c *Cache[V]) useLocalLease(ctx context.Context, m channel.Message, token string, e *entry[V]) error {
	if len(c.levels) == 0 {
		return nil
	}
	m.Token = token
	held := false
	err := c.broadcast(ctx, m, func() { held = c.applyLease(m, e) })
	return leaseOutcome(held, err)
}

// applyLease reports whether the message's token has the lease. e is the value of a fill, if it was carried.
func (c *Cache[V]) applyLease(m channel.Message, e *entry[V]) bool {
	key := m.Names[0]
	s := c.keys.lock(key)
	defer s.Unlock()
	lease := s.leases[key]
	if lease == nil && m.Op == channel.Claim {
		s.leases[key] = c.newLocalLease(key, m.Token)
		return true
	}
	if lease == nil || lease.token != m.Token {
		return false
	}
	switch {
	case m.Op == channel.Claim || m.Op == channel.Renew:
		lease.expiry.Reset(c.options.Herd.LeaseTTL)
	case e == nil:
		s.endLease(key)
	case c.revocations.covers(lease.born, e.tags):
		s.endLease(key)
		return false
	default:
		e.born = lease.born
		c.fillMemory(key, e, len(c.levels))
		s.revoke(key)
	}
	return true
}

func (c *Cache[V]) newLocalLease(key, token string) *localLease {
	c.leases.Add(1)
	lease := &localLease{born: c.clock.tick(), token: token, ended: make(chan struct{}), onEnd: func() { c.leases.Add(-1) }}
	lease.expiry = time.AfterFunc(c.options.Herd.LeaseTTL, func() {
		s := c.keys.lock(key)
		defer s.Unlock()
		if s.leases[key] == lease {
			s.endLease(key)
		}
	})
	return lease
}
