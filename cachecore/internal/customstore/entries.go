package customstore

import (
	"bytes"
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/record"
	"github.com/cachetier/cachetier/cachecore/internal/wire"
)

const header = "\xffCL\x01"

// envelope is what the level holds at PREFIX:KEY, after the header and in this order. The versions that its stamp
// is a digest of are at PREFIX#generation and PREFIX#tag:TAG.
type envelope struct {
	// filledBy is the store that copied or loaded the entry. It is empty for one that was written.
	filledBy string
	// expires is in Unix milliseconds, or zero for never.
	expires uint64
	stamp   string
	record  []byte
}

func openEnvelope(stored []byte) (envelope, error) {
	body, ours := bytes.CutPrefix(stored, []byte(header))
	if !ours {
		return envelope{}, errors.New("it was not written by this release of cachecore")
	}
	in := wire.Reader{Rest: body}
	e := envelope{filledBy: in.Text(), expires: in.Uint(), stamp: in.Text()}
	e.record = in.Rest
	return e, in.Err
}

func (e envelope) encode() []byte {
	b := protowire.AppendVarint(protowire.AppendString([]byte(header), e.filledBy), e.expires)
	return append(protowire.AppendString(b, e.stamp), e.record...)
}

// Read returns the entry of key.
func (s *Store) Read(ctx context.Context, required bool, key string) (record.Stored, error) {
	readings := make(chan record.Stored, 1)
	err := s.call(ctx, required, func(ctx context.Context) error {
		r, err := s.read(ctx, key)
		readings <- r
		return err
	})
	if err != nil {
		return record.Stored{}, err
	}
	return <-readings, nil
}

func (s *Store) read(ctx context.Context, key string) (record.Stored, error) {
	stored, found, err := s.Level.Get(ctx, s.valueKey(key))
	if err != nil || !found {
		return record.Stored{}, err
	}
	r := record.Stored{TTL: -1}
	e, broken := openEnvelope(stored)
	if broken == nil {
		r.Record, broken = record.Decode(e.record, s.MaxValueSize)
	}
	if broken != nil {
		return record.Stored{Broken: broken}, nil //nolint:nilerr // the entry is at fault, and not the level
	}
	if e.expires != 0 {
		if r.TTL = time.Until(time.UnixMilli(int64(e.expires))); r.TTL <= 0 {
			return record.Stored{}, nil
		}
	}
	if stamp, err := s.stamp(ctx, r.Record.Tags, false); stamp == "" || stamp != e.stamp {
		return record.Stored{}, err
	}
	return r, nil
}

// set stores a record if wanted, which is asked once the stamp has been read, agrees.
func (s *Store) set(
	ctx context.Context, key string, r *record.Record, ttl time.Duration, filledBy string, wanted func() bool,
) (stored bool, err error) {
	e := envelope{filledBy: filledBy, record: r.Encode(s.Compression)}
	if ttl > 0 {
		e.expires = uint64(time.Now().Add(ttl).UnixMilli())
	}
	if e.stamp, err = s.stamp(ctx, r.Tags, true); err != nil || !wanted() {
		return false, err
	}
	return true, s.Level.Set(ctx, s.valueKey(key), e.encode(), ttl)
}

func (s *Store) intact(f fence.Fence, r *record.Record) func() bool {
	return func() bool { return !f.Broken() && !s.Fences.Revoked(f.Born, r.Tags) }
}

// Fill stores what was found or loaded behind a fence, unless that is broken or the key is being changed.
func (s *Store) Fill(ctx context.Context, f fence.Fence, r *record.Record, ttl time.Duration) error {
	return s.call(ctx, false, func(ctx context.Context) error {
		if !s.locks.TryLock(s.valueKey(f.Key)) {
			return nil
		}
		defer s.locks.Unlock(s.valueKey(f.Key))
		// After the timeout the fence may have been released, and would no longer break.
		_, err := s.set(ctx, f.Key, r, ttl, s.id, func() bool { return ctx.Err() == nil && s.intact(f, r)() })
		return err
	})
}

// change runs work under the key's lock, and breaks the key's fences.
func (s *Store) change(ctx context.Context, key string, work func(context.Context) error) error {
	return s.call(ctx, true, func(ctx context.Context) error {
		if err := s.locks.Lock(ctx, s.valueKey(key)); err != nil {
			return err
		}
		defer s.locks.Unlock(s.valueKey(key))
		defer s.Fences.Break(key, fence.RevokedLease{}, nil)
		return work(ctx)
	})
}

// Replace ends a refresh. It stores the record if there is one and the fence is intact, and otherwise deletes.
func (s *Store) Replace(ctx context.Context, f fence.Fence, r *record.Record, ttl time.Duration) error {
	return s.change(ctx, f.Key, func(ctx context.Context) error {
		if r != nil {
			if stored, err := s.set(ctx, f.Key, r, ttl, "", s.intact(f, r)); stored || err != nil {
				return err
			}
		}
		return s.Level.Delete(ctx, s.valueKey(f.Key))
	})
}

// Write stores a record. There are no leases here, so it revokes none.
func (s *Store) Write(ctx context.Context, key string, r *record.Record, ttl time.Duration) (string, error) {
	return "", s.change(ctx, key, func(ctx context.Context) error {
		_, err := s.set(ctx, key, r, ttl, "", func() bool { return ctx.Err() == nil })
		return err
	})
}

// Delete deletes keys, until one fails.
func (s *Store) Delete(ctx context.Context, keys []string) ([]string, error) {
	for _, key := range keys {
		err := s.change(ctx, key, func(ctx context.Context) error { return s.Level.Delete(ctx, s.valueKey(key)) })
		if err != nil {
			return nil, err
		}
	}
	return nil, nil
}

// DeleteOwnFills is for keys that another process has changed in a level that both use. A fill from
// here may have got there later, with an older value.
func (s *Store) DeleteOwnFills(ctx context.Context, keys []string) error {
	for _, key := range keys {
		err := s.change(ctx, key, func(ctx context.Context) error {
			stored, found, err := s.Level.Get(ctx, s.valueKey(key))
			if e, _ := openEnvelope(stored); err != nil || !found || e.filledBy != s.id {
				return err
			}
			return s.Level.Delete(ctx, s.valueKey(key))
		})
		if err != nil {
			return err
		}
	}
	return nil
}
