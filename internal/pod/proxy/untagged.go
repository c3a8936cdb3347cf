package proxy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// Release 0.1.0 stores pages without the tags that a purge by prefix goes by. So that purge is widened
// for them. While a pod of that release may be serving, it clears the tier, which is all that such a pod
// understands. Afterwards it leaves a note in Redis, and an untagged page counts as a miss from then on.
const (
	untaggedValid, untaggedPurged = "valid", "purged"
	// sampledKeys is about how many keys a tier with no members looks at for untagged pages.
	sampledKeys = 64
)

func (p *Proxy) untaggedNoteKey() string { return p.keyPrefix + "untagged" }

func (p *Proxy) hasRedisLevel() bool { return len(p.Plan.LevelServers()) > 0 }

// dropUntagged is the part of a purge by prefix that concerns the pages of release 0.1.0.
func (p *Proxy) dropUntagged(ctx context.Context) error {
	older, failure := p.mayHaveOlderPods(ctx)
	if failure != nil {
		failure = fmt.Errorf("%w: %w", cachecore.ErrUnavailable, failure)
	} else if older {
		p.Log.Warn("a purge by prefix clears the whole tier, since a pod of an earlier release may be serving")
		failure = p.Cache.Clear(ctx)
	}
	if !p.hasRedisLevel() { // only Redis could hand this release's pods such a page
		return failure
	}
	p.untaggedArePurged.Store(true)
	return errors.Join(failure, p.Cache.Set(ctx, p.untaggedNoteKey(), item.Item{Body: []byte(untaggedPurged)}, 0))
}

func (p *Proxy) mayHaveOlderPods(ctx context.Context) (bool, error) {
	switch channel := p.Plan.Channel; {
	case p.hasSites(): // their pages are under other keys
		return false, nil
	case channel != nil && !channel.SendOnly:
		return p.HasOlderMembers(ctx)
	default: // pods that join no channel show only by what they store
		return p.hasRedisLevel() && p.findsUntagged(ctx), nil
	}
}

func (p *Proxy) findsUntagged(ctx context.Context) bool {
	keys, _, _ := p.Cache.Scan(ctx, 0, sampledKeys) // if Redis fails, so does the purge
	return slices.ContainsFunc(keys, func(key string) bool {
		if !strings.HasPrefix(key, p.keyPrefix+"/") {
			return false
		}
		result, _ := p.Cache.Lookup(ctx, key)
		return result.Value.Page() != nil && isUntagged(result.Value.Page())
	})
}

// untaggedAreValid reports whether no purge by prefix has been made. With Redis down it may not know, and says no.
func (p *Proxy) untaggedAreValid(ctx context.Context) bool {
	if p.untaggedArePurged.Load() {
		return false
	}
	key := p.untaggedNoteKey()
	result, err := p.Cache.Lookup(ctx, key)
	note := result.Value
	if errors.Is(err, cachecore.ErrNotFound) {
		err = p.Cache.Update(ctx, []string{key}, func(slots map[string]*cachecore.Slot[item.Item]) error {
			if note = slots[key].Value; !slots[key].Found {
				note = item.Item{Body: []byte(untaggedValid)}
				slots[key].Set(note, 0)
			}
			return nil
		})
	}
	if string(note.Body) == untaggedPurged {
		p.untaggedArePurged.Store(true) // in case Redis evicts the note
	}
	return err == nil && string(note.Body) == untaggedValid
}

// untaggedAreKnownValid is untaggedAreValid from memory alone.
func (p *Proxy) untaggedAreKnownValid() bool {
	result, found := p.Cache.Peek(p.untaggedNoteKey())
	return found && string(result.Value.Body) == untaggedValid && !p.untaggedArePurged.Load()
}
