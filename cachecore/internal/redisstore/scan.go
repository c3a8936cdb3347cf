package redisstore

import (
	"context"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/cachecore/internal/shard"
)

const (
	clearBatch = 1000
	// A cursor holds the server's own in its low bits, and the server's index above them.
	// It stays below 2^53, since some clients keep cursors in floating point.
	serverShift = 40
)

// Scan returns some keys and the next cursor, which is 0 at the end. Like Redis's own SCAN, it
// returns every key that exists from start to end, and may repeat one.
func (s *Store) Scan(ctx context.Context, cursor uint64, count int) ([]string, uint64, error) {
	prefix := s.valueKey("")
	keys, next, err := s.scan(ctx, prefix, cursor, count)
	for i, key := range keys {
		keys[i] = key[len(prefix):]
	}
	return keys, next, err
}

func (s *Store) scan(ctx context.Context, prefix string, cursor uint64, count int) ([]string, uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, s.Shards.Timeout)
	defer cancel()
	servers, err := s.Shards.Masters(ctx)
	index := cursor >> serverShift
	if err != nil || index >= uint64(len(servers)) {
		return nil, 0, err
	}
	pattern := shard.Literally(prefix) + "*"
	keys, next, err := servers[index].Scan(ctx, cursor&(1<<serverShift-1), pattern, int64(count)).Result()
	if next == 0 {
		index = (index + 1) % uint64(len(servers))
	}
	return keys, index<<serverShift | next, err
}

// Clear deletes every entry whose key matches. Leases go first: a load under way has then either stored its result,
// which the second scan deletes, or lost the right to.
func (s *Store) Clear(ctx context.Context, matches func(key string) bool) error {
	for _, prefix := range []string{s.leasePrefix(), s.valueKey("")} {
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			keys, next, err := s.scan(ctx, prefix, cursor, clearBatch)
			if err != nil {
				return err
			}
			keys = slices.DeleteFunc(keys, func(name string) bool {
				key := name[len(prefix):]
				if prefix == s.leasePrefix() {
					_, key, _ = strings.Cut(key, "}")
				}
				return !matches(key)
			})
			if err := s.unlink(ctx, keys); err != nil {
				return err
			}
			cursor = next
		}
	}
	ctx, cancel := context.WithTimeout(ctx, s.Shards.Timeout)
	defer cancel()
	return s.Shards.Client.Publish(ctx, s.wakeChannel(), "").Err()
}

func (s *Store) unlink(ctx context.Context, keys []string) error {
	ctx, cancel := context.WithTimeout(ctx, s.Shards.Timeout)
	defer cancel()
	pipe := s.Shards.Client.Pipeline()
	for _, key := range keys {
		pipe.Unlink(ctx, key) // one at a time, since they may be in different slots
	}
	_, err := pipe.Exec(ctx)
	return err
}
