// Package batch lets concurrent calls share one piece of work, such as a round trip. It is for servers.
//
// Without Linger, no call waits for a timer: it goes at once if its key has room, and otherwise with all the others
// that arrive until it has. go-redis's AutoPipeline is experimental, and shares only that client's commands.
package batch

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// Options configures a Batcher.
type Options struct {
	// AtOnce is how many batches of one key may be under way. It must be positive.
	AtOnce int
	// MaxSize, unless zero, is the number of inputs at which a batch takes no more.
	MaxSize int
	// Patience, unless zero, is when a batch makes room for the next, so that a stuck one holds up only its own callers.
	Patience time.Duration
	// Linger, unless zero, is how long a batch that is not full waits for more. None does once Closed is closed.
	Linger time.Duration
	Closed <-chan struct{}
}

// Overlap is the AtOnce that lets one batch be on the wire while the next is gathered and the last is handled.
const Overlap = 2

// Batcher is safe for concurrent use. It keeps nothing of a key that has no batch.
type Batcher[K comparable, In, Out any] struct {
	options Options
	// crowded is set if the last batch had several callers. The next caller then likely has company.
	crowded atomic.Bool

	mu     sync.Mutex
	queues map[K]queue[In, Out]
}

type queue[In, Out any] struct {
	underWay int
	// open takes inputs until its work begins, and may be nil. waiting are those that have no room yet.
	open    *Batch[In, Out]
	waiting []*Batch[In, Out]
}

// Batch is some calls, which share the work that the first of them brought.
type Batch[In, Out any] struct {
	inputs  []In
	callers int
	result  Out
	// room is nil unless the batch has to wait for it.
	room, done chan struct{}
	// hurried is nil unless the batch lingers.
	hurried chan struct{}
}

// New returns an idle Batcher.
func New[K comparable, In, Out any](options Options) *Batcher[K, In, Out] {
	return &Batcher[K, In, Out]{options: options, queues: map[K]queue[In, Out]{}}
}

// Do returns the result of the batch that the inputs were in, and the place of the first among its inputs.
// The batch's first caller does the work. If that panics, the others get a zero result.
func (b *Batcher[K, In, Out]) Do(key K, inputs []In, work func([]In) Out) (result Out, place int) {
	batch, place, isFirst := b.join(key, inputs...)
	if isFirst {
		b.run(key, batch, false, work)
	}
	<-batch.done
	return batch.result, place
}

// Add is Do for a caller that may not wait to the end. The work has a goroutine of its own.
func (b *Batcher[K, In, Out]) Add(key K, input In, work func([]In) Out) (batch *Batch[In, Out], place int) {
	batch, place, isFirst := b.join(key, input)
	if isFirst {
		go b.run(key, batch, true, work)
	}
	return batch, place
}

// Await returns the batch's result, or the cause that ended ctx.
func (b *Batch[In, Out]) Await(ctx context.Context) (result Out, err error) {
	select {
	case <-b.done:
		return b.result, nil
	case <-ctx.Done():
		return result, context.Cause(ctx)
	}
}

// Alone does work at once and with no batch, if the key has room and calls are few. It reports whether it did.
func (b *Batcher[K, In, Out]) Alone(key K, work func()) bool {
	if b.crowded.Load() {
		return false
	}
	b.mu.Lock()
	hasRoom := b.takeRoom(key)
	b.mu.Unlock()
	if hasRoom {
		defer b.makeRoom(key)
		work()
	}
	return hasRoom
}

func (b *Batcher[K, In, Out]) join(key K, inputs ...In) (batch *Batch[In, Out], place int, isFirst bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch = b.queues[key].open
	if batch == nil || b.isFull(batch) {
		batch = &Batch[In, Out]{done: make(chan struct{})}
		if b.options.Linger > 0 {
			batch.hurried = make(chan struct{}, 1)
		}
		hasRoom := b.takeRoom(key)
		q := b.queues[key]
		if !hasRoom {
			batch.room, q.waiting = make(chan struct{}), append(q.waiting, batch)
		}
		q.open = batch
		b.queues[key] = q
	}
	place = len(batch.inputs)
	batch.inputs = append(batch.inputs, inputs...)
	batch.callers++
	if b.isFull(batch) {
		batch.hurry()
	}
	return batch, place, batch.callers == 1
}

func (b *Batcher[K, In, Out]) isFull(batch *Batch[In, Out]) bool {
	return b.options.MaxSize > 0 && len(batch.inputs) >= b.options.MaxSize
}

// Hurry ends the lingering of the key's batch.
func (b *Batcher[K, In, Out]) Hurry(key K) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if open := b.queues[key].open; open != nil {
		open.hurry()
	}
}

func (b *Batch[In, Out]) hurry() {
	select {
	case b.hurried <- struct{}{}:
	default:
	}
}

func (b *Batcher[K, In, Out]) run(key K, batch *Batch[In, Out], gathers bool, work func([]In) Out) {
	if batch.hurried != nil {
		select {
		case <-batch.hurried:
		case <-b.options.Closed:
		case <-time.After(b.options.Linger):
		}
	}
	if batch.room != nil {
		<-batch.room
	}
	// Callers come in waves, and those that are ready to run should make this batch, not the next.
	if gathers || b.crowded.Load() {
		runtime.Gosched()
	}
	b.mu.Lock()
	if q := b.queues[key]; q.open == batch {
		q.open = nil
		b.queues[key] = q
	}
	b.mu.Unlock()
	b.crowded.Store(batch.callers > 1)

	var overdue *time.Timer
	if b.options.Patience > 0 {
		overdue = time.AfterFunc(b.options.Patience, func() { b.makeRoom(key) })
	}
	defer func() {
		if overdue == nil || overdue.Stop() {
			b.makeRoom(key)
		}
		close(batch.done)
	}()
	batch.result = work(batch.inputs)
}

// takeRoom needs the lock.
func (b *Batcher[K, In, Out]) takeRoom(key K) bool {
	q := b.queues[key]
	if q.underWay == b.options.AtOnce {
		return false
	}
	q.underWay++
	b.queues[key] = q
	return true
}

func (b *Batcher[K, In, Out]) makeRoom(key K) {
	b.mu.Lock()
	defer b.mu.Unlock()
	q := b.queues[key]
	switch {
	case len(q.waiting) > 0:
		close(q.waiting[0].room)
		q.waiting[0], q.waiting = nil, q.waiting[1:]
	case q.underWay == 1:
		delete(b.queues, key)
		return
	default:
		q.underWay--
	}
	b.queues[key] = q
}
