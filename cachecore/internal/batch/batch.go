// Package batch lets concurrent calls share round trips. A call waits for no timer: it goes at once
// if a lane is free, and otherwise with all the others that arrive until one is.
package batch

import "sync"

const (
	// With two, one batch is on the wire while the next is gathered and the last is handled.
	lanes   = 2
	maxSize = 512
)

// Batch is some calls, and their shared result once Done is closed.
type Batch[In, Out any] struct {
	inputs []In
	Result Out
	Done   chan struct{}
}

// Batcher gathers inputs for Run.
type Batcher[In, Out any] struct {
	Run func([]In) Out

	mu      sync.Mutex
	busy    int
	waiting []*Batch[In, Out]
}

// Add returns the batch that the input is in, and its index there.
func (b *Batcher[In, Out]) Add(input In) (*Batch[In, Out], int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if n := len(b.waiting); n == 0 || len(b.waiting[n-1].inputs) == maxSize {
		b.waiting = append(b.waiting, &Batch[In, Out]{Done: make(chan struct{})})
		if b.busy < lanes {
			b.busy++
			go b.drain()
		}
	}
	open := b.waiting[len(b.waiting)-1]
	open.inputs = append(open.inputs, input)
	return open, len(open.inputs) - 1
}

func (b *Batcher[In, Out]) drain() {
	for next := b.take(); next != nil; next = b.take() {
		next.Result = b.Run(next.inputs)
		close(next.Done)
	}
}

func (b *Batcher[In, Out]) take() *Batch[In, Out] {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting) == 0 {
		b.busy--
		return nil
	}
	next := b.waiting[0]
	b.waiting[0], b.waiting = nil, b.waiting[1:]
	return next
}
