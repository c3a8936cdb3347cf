package resp

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"maps"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// leaseGet answers with the value and a null, or a null and a token.
func (c *session) leaseGet(args [][]byte) reply {
	_ = c.out.Flush() // earlier replies must not wait with this one; a failure shows at the next read
	result, token, err := c.Cache.Leases().Acquire(c.ctx, engineKey(args[1]))
	c.RESPReads.CountRead(err == nil && token == "", result.Source)
	switch {
	case err != nil:
		return failureOf("lease.get", err)
	case token != "":
		return array(null, word(token))
	default:
		return array(bulk(result.Value.Body), null)
	}
}

func (c *session) leaseSet(args [][]byte) reply {
	o, valid := parseOptions(args[4:], false)
	if !valid || o.expiry == "persist" {
		return errSyntax
	}
	lifetime, refusal := o.lifetime("lease.set")
	if refusal.failed() {
		return refusal
	} else if lifetime < 0 {
		return c.leaseRelease(args)
	}
	return outcome("lease.set", c.Cache.Leases().Fill(c.ctx, engineKey(args[1]), string(args[2]), valueOf(args[3]),
		cmp.Or(lifetime, c.Plan.TTL)))
}

func (c *session) leaseRenew(args [][]byte) reply {
	return outcome("lease.renew", c.Cache.Leases().Renew(c.ctx, engineKey(args[1]), string(args[2])))
}

func (c *session) leaseRelease(args [][]byte) reply {
	return outcome("lease.release", c.Cache.Leases().Release(c.ctx, engineKey(args[1]), string(args[2])))
}

const (
	maxUnsetKeys  = 100_000
	unsetFor      = 10 * time.Minute
	maxLeasesHeld = 64
)

var keySeed = maphash.MakeSeed()

func (c *session) wasSet(key string) {
	if c.Plan.Herd.ImplicitLeases {
		delete(c.leased, key)
		c.unset.Invalidate(maphash.String(keySeed, key))
	}
}

// getOrLease is GET under implicit leases. The first client to miss gets a null and so the lease,
// and its plain SET, which revokes the lease, wakes the others. A wait that fails reads as a miss.
func (c *session) getOrLease(key string) reply {
	result, err := c.Cache.Lookup(c.ctx, key)
	hash := maphash.String(keySeed, key)
	if errors.Is(err, cachecore.ErrNotFound) {
		if since, known := c.unset.GetIfPresent(hash); !known || time.Since(since) > unsetFor {
			result, err = c.awaitValue(key, hash)
		}
	}
	if err != nil {
		c.RESPReads.Count(backend.Miss)
		if errors.Is(err, cachecore.ErrNotFound) {
			return null
		}
		return failureOf("get", err)
	}
	if _, known := c.unset.GetIfPresent(hash); known {
		c.unset.Invalidate(hash)
	}
	c.RESPReads.CountRead(true, result.Source)
	return bulk(result.Value.Body)
}

func (c *session) awaitValue(key string, hash uint64) (cachecore.Result[item.Item], error) {
	leases, leaseTTL := c.Cache.Leases(), c.Plan.Herd.LeaseTTL
	result, token, err := leases.TryAcquire(c.ctx, key)
	if errors.Is(err, cachecore.ErrNotFound) && !c.owesAValue(key) {
		_ = c.out.Flush() // a failure shows at the next read
		ctx, cancel := context.WithTimeout(c.ctx, leaseTTL)
		defer cancel()
		if result, token, err = leases.Acquire(ctx, key); token != "" || err != nil {
			c.unset.Set(hash, time.Now())
		}
	}
	if token != "" {
		c.noteLease(key)
	}
	if token != "" || err != nil {
		return result, cachecore.ErrNotFound
	}
	return result, nil
}

// noteLease keeps the newest leases. Any one of them is enough to keep the connection from waiting.
func (c *session) noteLease(key string) {
	if len(c.leased) == 0 || len(c.leased) == maxLeasesHeld {
		c.leased = map[string]time.Time{}
	}
	c.leased[key] = time.Now().Add(c.Plan.Herd.LeaseTTL)
}

// owesAValue reports whether others may be waiting for a SET from this connection. Then it must not
// wait itself: the SET could be queued behind the GET, or be sent only after its reply.
func (c *session) owesAValue(wanted string) bool {
	maps.DeleteFunc(c.leased, func(_ string, ends time.Time) bool { return time.Now().After(ends) })
	if _, own := c.leased[wanted]; own {
		return true
	}
	for key := range c.leased {
		// The SET may have come on another connection, to another replica.
		if filled, _ := c.Cache.Contains(c.ctx, key); !filled {
			return true
		}
		delete(c.leased, key)
	}
	return false
}
