package lease

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/coherence"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/levels"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/redisstore"
)

type inRedis[V any] struct {
	stack    *levels.Stack[V]
	level    *levels.External[V]
	resolver *flight.Resolver[V]
	replica  *coherence.Replica[V]
}

func (k *inRedis[V]) Acquire(ctx context.Context, key string, wait bool) (Grant[V], error) {
	l := k.level
	claim := redisstore.Claim{Lease: redisstore.Lease{Key: key, Token: redisstore.NewToken(false)}}
	watcher := l.Redis.Watch(key)
	defer watcher.Stop()
	for {
		asked := k.stack.Clock.Now()
		reading := &l.Redis.Acquire(context.WithoutCancel(ctx), l.ReadMode(), []redisstore.Claim{claim})[0]
		switch {
		case reading.Err != nil:
			if err := k.stack.ReadFailed(ctx, l, l.ReadMode(), reading.Err); err != nil {
				return Grant[V]{}, err
			}
			return Grant[V]{Token: claim.Token}, nil
		case reading.State == redisstore.Granted:
			return Grant[V]{Token: withStamp(reading.Token, reading.Stamp)}, nil
		case reading.State == redisstore.Found:
			if e, ok := k.stack.Decode(l, key, reading.Stored, asked); ok && e.Kind == record.Value && asked < e.FreshUntil {
				return Grant[V]{Answer: flight.Answer[V]{Entry: &e, Source: flight.Shared, Level: l.Depth}}, nil
			}
			claim.Rejected = reading.Digest()
		case !wait:
			return Grant[V]{}, errs.ErrNotFound
		default:
			k.resolver.LeaseWaits.Inc()
			if _, err := watcher.Wait(ctx, map[string]time.Time{key: time.Now().Add(reading.TTL)}); err != nil {
				return Grant[V]{}, err
			}
		}
	}
}

// withStamp lets the token carry the tag ledger's stamp, since any replica may take the fill.
func withStamp(token string, stamp record.Stamp) string {
	return strings.TrimSuffix(fmt.Sprintf("%s.%s.%d.%s", token, stamp.Epoch, stamp.Clock, stamp.Spares), ".")
}

func parseToken(key, token string) redisstore.Settlement {
	id, stamp, _ := strings.Cut(token, ".")
	epoch, clock, _ := strings.Cut(stamp, ".")
	clock, spares, _ := strings.Cut(clock, ".")
	s := redisstore.Settlement{Lease: redisstore.Lease{Key: key, Token: id}}
	s.Stamp = record.Stamp{Epoch: epoch, Spares: spares}
	s.Stamp.Clock, _ = strconv.ParseUint(clock, 10, 64) // a token that is not ours holds no lease anyway
	return s
}

func (k *inRedis[V]) Fill(ctx context.Context, key, token string, e entry.Entry[V], encoded entry.Encoded[V]) error {
	r, err := k.stack.Record(key, &e, encoded, k.level.Codec)
	if err != nil {
		return err
	}
	s := parseToken(key, token)
	s.Tags, s.Record, s.TTL = r.Tags, r, e.HeldFor(k.stack.Clock.Now())
	if err = k.settle(ctx, s); errors.Is(err, errs.ErrLeaseLost) {
		return err
	}
	// Redis had no value, but after an eviction there some replica's memory still may.
	return errors.Join(err, k.replica.Changed(ctx, k.level, []string{key}, nil))
}

func (k *inRedis[V]) Release(ctx context.Context, key, token string) error {
	return k.settle(ctx, parseToken(key, token))
}

func (k *inRedis[V]) settle(ctx context.Context, s redisstore.Settlement) error {
	settled := k.level.Redis.Settle(ctx, []redisstore.Settlement{s})[0]
	return outcome(settled.Valid, k.level.Failure(settled.Err))
}

func (k *inRedis[V]) Renew(ctx context.Context, key, token string) error {
	held, err := k.level.Redis.Renew(ctx, parseToken(key, token).Lease)
	return outcome(held, k.level.Failure(err))
}
