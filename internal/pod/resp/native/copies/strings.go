package copies

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// Strings is the keyspace as backend.Keys.
type Strings struct {
	*Keyspace
	// Database is the one that Clear empties.
	Database int
	// Past keeps memory out of it. Asking, which needs Past, is for the shard to which a key's slot is being moved.
	Past, Asking bool
}

var errNoTags = fmt.Errorf("%w: keyspace Native has no tags, since Redis holds the values untouched",
	cachecore.ErrInvalidTag)

func place(name string) (state upstream.State, key string) {
	db, key, _ := item.UserKey(name)
	return upstream.State{DB: db, Protocol: 2}, key
}

// values returns the strings of one database. It goes past memory if told to, or unless that holds them all.
func (s Strings) values(ctx context.Context, names []string, past bool) []cachecore.Result[Copy] {
	k := s.Keyspace
	state, _ := place(names[0])
	batch := loading{Keyspace: k, state: state, asking: s.Asking}
	held := !past && k.MayKeep() && state.DB < upstream.LineDatabases
	for _, key := range keysOf(names) {
		var found []*families.Family
		if held {
			found, held = k.Holds(ctx, nil, state.DB, []string{key})
		}
		if !held {
			found = nil
		}
		read := readOfValue(state.DB, key, found)
		batch.reads, batch.loads = append(batch.reads, read), append(batch.loads, &cachecore.Load[Copy]{Key: read.Name})
	}
	if held {
		return k.Fetch(ctx, state, batch.reads, nil)
	}
	copies, err := batch.run(ctx)
	if err != nil {
		return failed(err, len(names))
	}
	results := make([]cachecore.Result[Copy], len(names))
	for i, name := range names {
		results[i] = cachecore.Result[Copy]{Value: copies[name], Source: cachecore.Loaded}
	}
	return results
}

// Sort tells the names of strings, in one database, that have a value from those that are absent.
// It leaves out those that it cannot tell.
func (k *Keyspace) Sort(ctx context.Context, names []string) (present, absent []string) {
	names = slices.DeleteFunc(names, func(name string) bool { return len(name) > item.MaxKeySize })
	if len(names) == 0 {
		return nil, nil
	}
	for i, result := range (Strings{Keyspace: k}).values(ctx, names, false) {
		switch result.Value.Kind {
		case Value:
			present = append(present, names[i])
		case Absent:
			absent = append(absent, names[i])
		default:
		}
	}
	return present, absent
}

// Lookup reads a string.
func (s Strings) Lookup(ctx context.Context, name string) (result cachecore.Result[item.Item], err error) {
	found := s.values(ctx, []string{name}, s.Past)[0]
	// A flight can end with no reply for this caller: one that has expired, or did not fit another's batch.
	// One that has passed lacks its lifetime.
	if found.Value.Kind == Elsewhere || found.Value.Passed {
		found = s.values(ctx, []string{name}, true)[0]
	}
	state, key := place(name)
	switch {
	case found.Err != nil:
		return result, found.Err
	case found.Source == cachecore.Loaded:
		s.Usage.Miss(state.DB, name, []string{key}, s.Families.Known(state.DB, key).Held())
	default:
		s.Usage.Hit(state.DB, []string{key}, 1)
	}
	switch c := found.Value; {
	case c.Kind == Absent:
		return result, cachecore.ErrNotFound
	case c.Kind == Elsewhere, int64(len(c.Bytes)) > s.largestCopy():
		return result, fmt.Errorf("%w: the limit is %d bytes", cachecore.ErrValueTooLarge, s.plan.MaxValueSize)
	case c.Kind == Framed:
		refusal := wire.RedisError(strings.TrimSpace(string(c.Bytes[1:])))
		if strings.HasPrefix(string(refusal), "WRONGTYPE") {
			return result, fmt.Errorf("%w: %w", cachecore.ErrInvalidKey, refusal)
		}
		return result, upstream.Unavailable(refusal)
	case c.expires != 0:
		result.TTL = max(time.Until(time.UnixMilli(c.expires)), time.Millisecond)
	}
	result.Value.Body, result.Source = found.Value.Bytes, found.Source
	return result, nil
}

func setCommand(key string, value item.Item, lifetime time.Duration) []string {
	command := []string{"SET", key, string(value.Body)}
	if at := int64(value.Expiry()); at > 0 {
		return append(command, "PXAT", strconv.FormatInt(at, 10))
	} else if lifetime > 0 {
		return append(command, "PX", strconv.FormatInt(max(lifetime.Milliseconds(), 1), 10))
	}
	return command
}

// Set stores the body alone, as the application would.
func (s Strings) Set(ctx context.Context, name string, value item.Item, lifetime time.Duration, tags ...string) error {
	if len(tags) > 0 {
		return errNoTags
	}
	state, key := place(name)
	return s.write(ctx, state, writesOf(name), setCommand(key, value, lifetime)...)
}

// Invalidate deletes keys of one database, of any type.
func (s Strings) Invalidate(ctx context.Context, names ...string) error {
	if len(names) == 0 {
		return nil
	}
	state, _ := place(names[0])
	command := []string{"UNLINK"}
	for _, name := range names {
		_, key := place(name)
		command = append(command, key)
	}
	s.BeforeDelete(ctx, names)
	return s.write(ctx, state, writesOf(names...), command...)
}

// InvalidateTag refuses any tag.
func (s Strings) InvalidateTag(_ context.Context, tags ...string) error {
	if len(tags) > 0 {
		return errNoTags
	}
	return nil
}

// Clear empties the database.
func (s Strings) Clear(ctx context.Context) error {
	s.BeforeFlush(ctx)
	var w Writes
	w.addAny(s.Database)
	return s.write(ctx, upstream.State{DB: s.Database, Protocol: 2}, &w, "FLUSHDB", "ASYNC")
}

func (s Strings) write(ctx context.Context, state upstream.State, w *Writes, command ...string) error {
	link, err := s.Redis.Borrow(ctx, state)
	if err != nil {
		return err
	}
	if s.Asking {
		_, err = link.Do("ASKING")
	}
	if err == nil {
		_, err = link.Do(command...)
	}
	link.Release()
	if err != nil {
		return upstream.WriteFailure(err)
	}
	return s.Settle(ctx, w, false)
}

// Stats has a level for each one of the plan.
func (s Strings) Stats() cachecore.Stats {
	stats := s.Mirror.Stats()
	if !s.Keeps {
		stats.Levels = nil
	}
	if s.Untracked() != "" { // there is nothing to join
		stats.Channel = cachecore.ChannelStats{Connected: true}
	}
	// Redis answers whatever memory does not.
	stats.Levels = append(stats.Levels, cachecore.LevelStats{Hits: stats.Misses})
	stats.Loads, stats.LoadFailures = 0, 0
	return stats
}
