// Package holdings lets a Native pod tell the others which families it holds, and tell who must hear of a write.
//
// The pods' notes are one key in Redis, which every line tracks. So Redis puts notes and writes in one order. If a note
// came before a write, its announcement comes before the write's reply, and the writer reads the notes again. If it
// came after, its pod loads nothing that is older. No pod waits for another.
package holdings

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/batch"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

// Options is what a Directory takes from its keyspace.
type Options struct {
	Families *families.Table
	Lines    *upstream.Lines
	Channel  cachecore.ChannelOptions
	// Place is [cachecore.KeyedMirror.Holdings].
	Place func(ctx context.Context, revision int64, note string) (cachecore.Holdings, error)
}

// Directory is one pod's view of the notes.
type Directory struct {
	Options
	// earlierKey changes when a pod of an earlier release joins, which holds every key and has no note.
	earlierKey, notesKey string
	// changes counts the announcements of those keys, and the times that one may have been missed.
	changes   atomic.Uint64
	view      atomic.Pointer[view]
	refreshes *batch.Batcher[struct{}, struct{}, error]

	// Only a refresh uses these.
	note     string
	revision int64
}

// view is the notes as they were after a number of changes.
type view struct {
	asOf             uint64
	complete, placed bool
	// byText has each different note of the other pods once.
	byText map[string]*holders
	pods   int
}

type holders struct {
	note *families.Note
	ids  []string
}

// New returns a Directory that knows nothing yet.
func New(o Options) *Directory {
	d := &Directory{Options: o, refreshes: batch.New[struct{}, struct{}, error](batch.Options{AtOnce: 1})}
	_, d.earlierKey, d.notesKey = o.Channel.KeyedKeys()
	d.view.Store(&view{})
	return d
}

// Announced takes a key that Redis has announced, and reports whether it is the directory's.
func (d *Directory) Announced(key string) bool {
	isOwn := key == d.notesKey || key == d.earlierKey
	if isOwn {
		d.Doubt()
	}
	return isOwn
}

// Doubt is for when a line may not be tracking the notes.
func (d *Directory) Doubt() { d.changes.Add(1) }

// Holders returns the other pods whose notes match, unless it cannot tell. That is certain for a write whose reply
// came on a line, or after which a line has caught up.
func (d *Directory) Holders(ctx context.Context, matches func(*families.Note) bool) (ids []string, known bool) {
	v := d.view.Load()
	if v.complete && v.asOf != d.changes.Load() {
		if d.Refresh(ctx) != nil {
			return nil, false
		}
		v = d.view.Load()
	}
	if !v.complete {
		return nil, false
	}
	for _, h := range v.byText {
		if matches(h.note) {
			ids = append(ids, h.ids...)
		}
	}
	return ids, true
}

// Pods returns how many pods had a note, with this one.
func (d *Directory) Pods() int { return d.view.Load().pods + 1 }

// Confirm follows a catching up of the lines, and returns once this pod's note is in place. The others remove it
// when the pod's registration runs out.
func (d *Directory) Confirm(ctx context.Context) error {
	if v := d.view.Load(); v.placed && v.asOf == d.changes.Load() {
		return nil
	}
	return d.Refresh(ctx)
}

// Refresh announces the families that are wanted, takes them up, and reads the other pods' notes.
func (d *Directory) Refresh(ctx context.Context) error {
	shared, _ := d.refreshes.Add(struct{}{}, struct{}{}, func([]struct{}) error {
		return d.refresh(context.WithoutCancel(ctx), d.view.Load().complete)
	})
	return cmp.Or(shared.Await(ctx))
}

// refresh leaves the earlier release's key untracked while that may have pods, whose heartbeats change it.
func (d *Directory) refresh(ctx context.Context, tracksEarlier bool) error {
	next, tracked := &view{asOf: d.changes.Load(), byText: map[string]*holders{}}, []string{d.notesKey}
	if tracksEarlier {
		tracked = append(tracked, d.earlierKey)
	}
	if err := d.Lines.Track(ctx, tracked...); err != nil {
		return err
	}
	draft := d.Families.Draft()
	if draft.Note != d.note {
		d.note, d.revision = draft.Note, d.revision+1
	}
	found, err := d.Place(ctx, d.revision, d.note)
	if err == nil && found.Complete && !tracksEarlier {
		return d.refresh(ctx, true)
	}
	// Writes from before the note had no barrier.
	if err == nil {
		err = d.Lines.Track(ctx)
	}
	if err != nil {
		d.Doubt()
		return err
	}
	if found.Placed {
		d.Families.TakeUp(draft)
	}
	next.complete, next.placed = found.Complete, found.Placed
	next.add(found.Others, d.view.Load())
	d.view.Store(next)
	return nil
}

func (v *view) add(notes map[string]string, earlier *view) {
	for id, text := range notes {
		switch parsed := earlier.byText[text]; {
		case v.byText[text] != nil:
		case parsed != nil:
			v.byText[text] = &holders{note: parsed.note}
		default:
			v.byText[text] = &holders{note: families.ParseNote(text)}
		}
		v.byText[text].ids = append(v.byText[text].ids, id)
	}
	v.pods = len(notes)
}

// Run announces each change of the wanted families, until ctx ends. Nothing announces that the notes have become
// complete, or that a pod has died, so it looks again while their number is not that of the channel's members.
func (d *Directory) Run(ctx context.Context, channel func() cachecore.ChannelStats) {
	const interval, leastPause = 250 * time.Millisecond, 10 * time.Millisecond
	for ticks, owed := time.Tick(interval), false; ; time.Sleep(leastPause) {
		select {
		case <-ctx.Done():
			return
		case <-d.Families.Changed:
			owed = true
		case <-ticks:
		}
		if now := channel(); now.Connected && (owed || !d.view.Load().complete || now.Members != d.Pods()) {
			owed = d.Refresh(ctx) != nil
		}
	}
}
