package proxy

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// The first response for a URL is stored under the URL's key. A request that an entry does not concern
// goes on to a key made of that entry's generation and the request's own values. So invalidating one key
// loses every variant. An expired entry is never replaced by one for other clients: it moves down among
// the variants and leaves a directory, so that no variant depends on another's freshness.
const (
	// deepest is how often a request goes on: to a slot, past another variant that has the same slot,
	// and past one that names more headers.
	deepest = 3
	// variantSlots are the keys of the first step, which release 0.1.0 uses too. Where a slot is taken,
	// that release tries the next ones.
	variantSlots, releasedTries = 32, 4
	// freeVariants of one URL are stored at their first request, and further ones at their second.
	freeVariants = 32

	directoryLifetime, keepDirectory = time.Hour, 24 * time.Hour
)

// place is a key of the URL, and the entry that led to it.
type place struct {
	key       string
	depth     int
	parentKey string
	parent    *item.Page
}

// family names the variants below the entry at a place.
func (at place) family(entry *item.Page) string { return entry.Generation + strconv.Itoa(at.depth) }

// below is where a request with this selector goes on from an entry that does not concern it. Requests
// with credentials are kept apart from the others, unless that entry served them too.
func (r *resource) below(at place, entry *item.Page, selector string, needs item.Flags) place {
	next := place{depth: at.depth + 1, parentKey: at.key, parent: entry}
	if unserved := needs &^ entry.Flags; at.depth == 0 && unserved == 0 {
		next.key = r.slotKey(entry, selector, 0)
	} else {
		next.key = r.subkey("variant", at.family(entry), selector, strconv.FormatUint(uint64(unserved), 10))
	}
	return next
}

func (r *resource) slotKey(first *item.Page, selector string, try int) string {
	if selector != "" {
		try += int(selector[0])
	}
	return r.urlKey + " " + first.Generation + string(rune('A'+try%variantSlots))
}

// findUntagged looks for the request's variant where release 0.1.0 would have stored it.
func (f *fetch) findUntagged(ctx context.Context, first *item.Page) (outcome, bool) {
	for try := range releasedTries {
		found, _ := f.read(ctx, place{key: f.slotKey(first, f.selector(first.Vary, true), try)}, true)
		found.close()
		if page := found.Value.Page(); page == nil || isUntagged(page) && f.concerns(page) {
			return found, page != nil
		}
	}
	return outcome{}, false
}

func generationAfter(previous *item.Page, vary []string) string {
	if previous != nil && slices.Equal(previous.Vary, vary) {
		return previous.Generation
	}
	return rand.Text()[:13]
}

// split moves the expired entry at a place among the variants, and returns the directory for that place.
// Requests with the credentials that serves names go on sharing a variant with the others.
func (r *resource) split(ctx context.Context, at place, load *cachecore.Load[item.Item], serves item.Flags) item.Item {
	previous := load.Previous.Page()
	directory := &item.Page{
		// Release 0.1.0 knows no directories, but goes on from an entry whose selector no request has.
		Vary: previous.Vary, Selector: "-", Generation: previous.Generation, Flags: item.Directory | serves,
	}
	tags := r.tagsWith(nil)
	if previous.Has(item.Tagged) && !previous.Has(item.Pending) {
		moved := r.redraft(previous)
		// With the page's tags, the directory is lost to a purge that the moved page is stored too late for.
		tags = moved.tags
		r.moveBelow(ctx, at, directory, moved, load.Previous.Body)
	}
	keepFor(load, directoryLifetime, keepDirectory, tags)
	return item.Paged(directory, nil)
}

// moveBelow stores a page where its requests will look for it. If it fails, they miss.
func (r *resource) moveBelow(ctx context.Context, at place, entry *item.Page, moved *draft, body []byte) {
	selector := moved.page.Selector
	for entry != nil && entry.Selector != selector && slices.Equal(entry.Vary, moved.page.Vary) && at.depth < deepest {
		next := r.below(at, entry, selector, 0)
		move := func(ctx context.Context, load *cachecore.Load[item.Item]) (item.Item, error) {
			if other := previousPage(load); other != nil && other.Selector != selector && next.depth < deepest {
				return r.split(ctx, next, load, other.Flags&servesCredentials), nil
			}
			return moved.store(load, body), nil
		}
		found, _ := r.Cache.GetSet(ctx, next.key, move, 0)
		at, entry = next, found.Page()
	}
}
