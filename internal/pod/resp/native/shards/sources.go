package shards

import (
	"context"
	"slices"
	"strings"

	"github.com/maypok86/otter/v2"

	"github.com/cachetier/cachetier/internal/pod/resp/native/copies"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// Sources are the scripts that have come through this pod. A client expects one that it has sent to be known by its
// digest, but EVAL reaches only one shard, and SCRIPT LOAD no master that comes later.
type Sources struct{ byDigest *otter.Cache[string, source] }

type source struct {
	text string
	// runIDs are of the servers that are known to have had it.
	runIDs []string
}

func newSources() *Sources {
	const mostBytes, overhead = 4 << 20, 512
	return &Sources{otter.Must(&otter.Options[string, source]{
		MaximumWeight: mostBytes,
		Weigher:       func(_ string, s source) uint32 { return uint32(min(len(s.text)+overhead, mostBytes)) },
	})}
}

// Note takes a source as it goes to Redis.
func (s *Sources) Note(text []byte) {
	digest := copies.DigestOf(text)
	if _, known := s.byDigest.GetIfPresent(digest); !known {
		s.byDigest.Set(digest, source{text: string(text)})
	}
}

// Flush follows SCRIPT FLUSH.
func (s *Sources) Flush() { s.byDigest.InvalidateAll() }

// MayLack reports whether Spread could do something for a shard.
func (s *Sources) MayLack(digest []byte, on *Shard) bool {
	known, found := s.byDigest.GetIfPresent(strings.ToLower(string(digest)))
	identity := on.Redis.Known()
	return found && identity != nil && !slices.Contains(known.runIDs, identity.RunID)
}

// Spread loads a script on a shard if any shard has it. After a SCRIPT FLUSH through another pod, none does.
func (s *Sources) Spread(ctx context.Context, digest []byte, on *Shard, all []*Shard) {
	name := strings.ToLower(string(digest))
	known, found := s.byDigest.GetIfPresent(name)
	has := func(shard *Shard) bool {
		reply := shard.do(ctx, "SCRIPT", "EXISTS", name)
		return len(reply.Items) == 1 && reply.Items[0].Number == 1
	}
	if !found || !has(on) && (!slices.ContainsFunc(all, has) || on.do(ctx, "SCRIPT", "LOAD", known.text).Kind != '$') {
		s.byDigest.Invalidate(name)
		return
	}
	// Servers that have gone are dropped from the list once it is far longer than the Cluster.
	known.runIDs = append(slices.Clone(known.runIDs[max(len(known.runIDs)-2*len(all), 0):]), on.Redis.Known().RunID)
	s.byDigest.Set(name, known)
}

// do returns the zero Reply if Redis does not answer.
func (s *Shard) do(ctx context.Context, words ...string) wire.Reply {
	link, err := s.Redis.Borrow(ctx, upstream.State{Protocol: 2})
	if err != nil {
		return wire.Reply{}
	}
	defer link.Release()
	reply, _ := link.Do(words...)
	return reply
}

func (s *Sources) close() { s.byDigest.StopAllGoroutines() }
