// Package batch lets concurrent calls share round trips. A call waits for no timer: it goes at once
// if a lane is free, and otherwise with all the others that arrive until one is.
package batch

import (
	"runtime"
	"sync"
)

// Batch is some calls, and their shared result once Done is closed.
type Batch[In, Out any] struct {
	inputs []In
	Result Out
	Done   chan struct{}
}

// Batcher gathers inputs for its run function.
type Batcher[In, Out any] struct {
	run     func([]In) Out
	maxSize int

	mu        sync.Mutex
	freeLanes int
	waiting   []*Batch[In, Out]
	// crowded is set if the last batch had several calls. The next call then likely has company.
	crowded bool
}

// MinLanes lets one batch be on the wire while the next is gathered and the last is handled.
const MinLanes = 2

// New returns a Batcher that runs up to lanes batches at once, of up to maxSize inputs each.
func New[In, Out any](lanes, maxSize int, run func([]In) Out) *Batcher[In, Out] {
	return &Batcher[In, Out]{run: run, maxSize: maxSize, freeLanes: lanes}
}

// Alone does work in the caller's goroutine if a lane is free and calls are few, and reports whether it did.
func (b *Batcher[In, Out]) Alone(work func()) bool {
	b.mu.Lock()
	free := !b.crowded && b.takeLane()
	b.mu.Unlock()
	if free {
		defer func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			if len(b.waiting) == 0 {
				b.freeLanes++
			} else {
				go b.drain()
			}
		}()
		work()
	}
	return free
}

// Add returns the batch that the input is in, and its index there.
func (b *Batcher[In, Out]) Add(input In) (*Batch[In, Out], int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := len(b.waiting); n == 0 || len(b.waiting[n-1].inputs) == b.maxSize {
		b.waiting = append(b.waiting, &Batch[In, Out]{Done: make(chan struct{})})
		if b.takeLane() {
			go b.drain()
		}
	}
	open := b.waiting[len(b.waiting)-1]
	open.inputs = append(open.inputs, input)
	return open, len(open.inputs) - 1
}

func (b *Batcher[In, Out]) takeLane() bool {
	if b.freeLanes == 0 {
		return false
	}
	b.freeLanes--
	return true
}

func (b *Batcher[In, Out]) drain() {
	for {
		// Callers come in waves, and those that are ready to run should make this batch, not the next.
		runtime.Gosched()
		next := b.nextOrLeave()
		if next == nil {
			return
		}
		next.Result = b.run(next.inputs)
		close(next.Done)
	}
}

// nextOrLeave takes the oldest batch, or gives the caller's lane back.
func (b *Batcher[In, Out]) nextOrLeave() *Batch[In, Out] {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting) == 0 {
		b.freeLanes++
		return nil
	}
	next := b.waiting[0]
	b.waiting[0], b.waiting, b.crowded = nil, b.waiting[1:], len(next.inputs) > 1
	return next
}
