package copies

import (
	"context"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
)

// hearing applies what comes on the lines and on the channel.
type hearing struct{ *Keyspace }

// Changed implements upstream.Listener.
func (h hearing) Changed(keys []string) {
	if keys == nil {
		h.Connected(true)
	} else if keys = slices.DeleteFunc(keys, h.directory.Announced); len(keys) > 0 {
		h.Usage.Changed(keys)
		h.Mirror.Drop(keys)
		h.Tracking.Changed(keys)
	}
}

// Connected implements upstream.Listener.
func (h hearing) Connected(afterAnother bool) {
	h.directory.Doubt()
	if afterAnother {
		h.Mirror.Forget()
	}
}

// forgot follows the emptying of memory.
func (h hearing) forgot([]string) {
	h.Usage.Forgot()
	h.Tracking.Changed(nil)
}

// CatchUp implements cachecore.KeyTracker.
func (h hearing) CatchUp(ctx context.Context, leased []string) error {
	h.claims.note(leased)
	if h.IsShard() {
		if err := h.slots.Confirm(ctx); err != nil {
			return err
		}
	}
	if err := h.Lines.Track(ctx, keysOf(leased)...); err != nil {
		return err
	}
	return h.directory.Confirm(ctx)
}

// Heard implements cachecore.KeyTracker.
func (h hearing) Heard(names []string, partial bool) {
	keys := keysOf(names)
	h.Mirror.Drop(keys)
	h.Tracking.Written(slices.Values(keys), partial)
	for _, name := range names {
		if db, key, _ := item.UserKey(name); partial && key == anyKey {
			h.Usage.BlindWrite(db, families.BlindBarrier)
		} else {
			h.Usage.Write(db, key, families.Barrier)
		}
	}
}

func keysOf(names []string) []string {
	keys := make([]string, len(names))
	for i, name := range names {
		_, keys[i], _ = item.UserKey(name)
	}
	return keys
}
