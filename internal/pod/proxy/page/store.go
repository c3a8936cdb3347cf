// Package page owns what a stored page is: its key, its variants, its tags, the terms on which it is stored, who may
// have it, and how it is purged. Keys, tags and flags are part of the stored format. It never asks the origin.
package page

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Load is the engine's, for a page.
type Load = cachecore.Load[item.Item]

// Result is the engine's, for a page.
type Result = cachecore.Result[item.Item]

// RemovedFor is how long the tier remembers that a useless entry was dealt with.
const RemovedFor = 5 * time.Second

// Store is the pages of one tier in the engine.
type Store struct {
	*backend.Backend
	Sites    Sites
	Untagged Untagged
	// Life ends the work that no request waits for.
	Life context.Context
	// Prefix starts every key. It holds the origin, so that pages of an earlier one are never found.
	Prefix string
	// AccessLog is nil unless the tier has origin.accessLog.
	AccessLog *slog.Logger

	policies []Policy
	// sharesKeys is set if a rule's host chooses the origin, and the host is not in the key.
	sharesKeys bool
	// stripped is tagHeaders, if clients are spared those.
	tagHeaders, stripped []string
}

// NewStore returns a Store. hasOlderPods reports whether a pod of an earlier release is on the channel.
func NewStore(life context.Context, b *backend.Backend, hasOlderPods func(context.Context) (bool, error)) *Store {
	s := &Store{Backend: b, Sites: Sites{b.Plan}, Life: life}
	s.Untagged = Untagged{store: s, hasOlderPods: hasOlderPods}
	if o := b.Plan.Origin; o != nil {
		s.Prefix = fmt.Sprintf("%s%.6x", item.PagePrefix, sha256.Sum256([]byte(o.URL)))
		s.policies, s.tagHeaders = policiesOf(o), slices.Concat(rfc9111.UsualTagHeaders, o.TagHeaders)
		choosesByHost := func(p Policy) bool { return p.Host != "" && p.URL != "" }
		s.sharesKeys = len(o.Hosts) == 0 && slices.ContainsFunc(s.policies, choosesByHost)
		if o.StripTags {
			s.stripped = s.tagHeaders
		}
	}
	return s
}

func (s *Store) isKeyed() bool {
	return len(s.Plan.Origin.KeyHeaders)+len(s.Plan.Origin.KeyCookies) > 0
}

// headerRoom is what the engine allows an entry beyond maxValueSize, in every release.
const headerRoom = 128 << 10

// MaxBody is the largest body that fits in the tier with this header.
func (s *Store) MaxBody(header *message.Header) int64 {
	size, inTags := HeaderSize(header, s.tagHeaders)
	limit := s.Plan.MaxValueSize - int64(max(size+inTags-headerRoom, 0)) // the engine has the tags a second time
	if n := len(s.Plan.Levels); n > 0 && s.Plan.Levels[n-1].Memory != nil {
		// The engine refuses what its deepest level could never hold. The rest is for the key and the tags.
		limit = min(limit, s.Plan.Levels[n-1].Memory.MaxBytes/2-int64(size))
	}
	return limit
}

// SliceSize is zero if the tier stores no slices.
func (s *Store) SliceSize() int64 {
	if s.Plan.Origin.SliceSize == 0 || len(s.Plan.Levels) == 0 {
		return 0
	}
	return min(s.Plan.Origin.SliceSize, s.MaxBody(nil))
}

// CanSlice reports whether a response can be stored as slices.
func (s *Store) CanSlice(response *message.Response) bool {
	return s.SliceSize() > 0 && response.StatusCode == http.StatusOK && response.ContentLength > 0 &&
		response.Header.Get("Accept-Ranges") == "bytes" && rfc9111.HasStrongValidator(response.Header, time.Now())
}

// HasRedis reports whether the tier has a Redis level.
func (s *Store) HasRedis() bool { return len(s.Plan.LevelServers()) > 0 }

// ReadRedis goes past memory, which may not have heard of a change yet.
func (s *Store) ReadRedis(ctx context.Context, key string) (entry item.Item, err error) {
	err = s.Cache.Update(ctx, []string{key}, func(slots map[string]*cachecore.Slot[item.Item]) error {
		entry = slots[key].Value
		return nil
	})
	return entry, err
}

// KeepLease renews one of the engine's leases, if there is a token, until it is stopped.
func (s *Store) KeepLease(key, token string) (stop func()) {
	ctx, stop := context.WithCancel(s.Life)
	if token == "" {
		return stop
	}
	go func() {
		for ticks := time.Tick(s.Plan.Herd.LeaseTTL / 3); ; {
			select {
			case <-ticks:
				_ = s.Cache.Leases().Renew(ctx, key, token) // its next use shows that it is lost
			case <-ctx.Done():
				return
			}
		}
	}()
	return stop
}

// Found is an entry, and how a request came by it.
type Found struct {
	Result
	Key string
	// Failed is set if the page is an error that the origin answered.
	Failed bool
	// OriginStatus is what the origin said to this request's load, or 0. HadPrevious is set if a stale page was there.
	OriginStatus int
	HadPrevious  bool
	// Encoding is the one in which the page is sent, or nil.
	Encoding *item.Encoding
}

// Body is what the client is sent of a page that is stored whole.
func (f *Found) Body() []byte {
	if f.Encoding != nil {
		return f.Encoding.Body
	}
	return f.Value.Body
}

// AppendHead appends the header lines of an answer from a page, but for those that frame its body, and
// returns how the read counts. The lane sends them as they are, and the handler adds them to its header.
func (s *Store) AppendHead(b []byte, found *Found, policy *Policy) ([]byte, backend.Outcome) {
	page := found.Value.Page()
	head, compressed := page.Head, ""
	if found.Encoding != nil {
		head, compressed = found.Encoding.Head, "; compressed"
	}
	b, outcome := s.appendCacheStatus(append(append(b, head...), "Cache-Status: cachetier; "...), found)
	b = append(append(b, policy.CacheStatus...), compressed...)
	if age := int64((page.Age + found.Age) / time.Second); age > 0 || found.Source == cachecore.Hit {
		b = strconv.AppendInt(append(b, "\r\nAge: "...), age, 10)
	}
	return append(b, "\r\n"...), outcome
}

// appendCacheStatus follows RFC 9211.
func (s *Store) appendCacheStatus(b []byte, found *Found) ([]byte, backend.Outcome) {
	if found.Source == cachecore.Hit && found.Err == nil {
		return s.appendLevel(append(b, "hit"...), found)
	}
	if found.HadPrevious || found.Stale {
		b = append(b, "fwd=stale"...)
	} else {
		b = append(b, "fwd=uri-miss"...)
	}
	if found.OriginStatus != 0 && found.OriginStatus != StatusOf(found.Value.Page()) {
		b = strconv.AppendInt(append(b, "; fwd-status="...), int64(found.OriginStatus), 10)
	}
	switch {
	case found.Source == cachecore.Hit:
		return s.appendLevel(b, found)
	case found.Source == cachecore.Shared:
		return append(b, "; collapsed"...), backend.Collapsed
	case found.Failed || len(s.Plan.Levels) == 0:
		return b, backend.Miss
	default:
		return append(b, "; stored"...), backend.Miss
	}
}

func (s *Store) appendLevel(b []byte, found *Found) ([]byte, backend.Outcome) {
	ttl := int64(found.TTL / time.Second)
	if found.Stale {
		ttl-- // rounded down, so that a stale page always shows less than zero
	}
	b = strconv.AppendInt(append(b, "; ttl="...), ttl, 10)
	b = append(append(b, "; detail="...), s.Plan.Levels[found.Level].Kind()...)
	if found.Stale || found.Err != nil {
		return append(b, "-stale"...), backend.Stale
	}
	return b, backend.Hit
}
