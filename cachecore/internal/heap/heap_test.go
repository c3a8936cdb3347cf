package heap_test

import (
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cachetier/cachetier/cachecore/internal/heap"
)

type node struct {
	next *node
	data []byte
}

type guarded struct {
	sync.Mutex
	Open []string
}

func TestSize(t *testing.T) {
	const large = 1 << 20
	ring := &node{data: make([]byte, large)}
	ring.next = &node{next: ring}
	loop := make([]any, 1)
	loop[0] = loop
	message := wrapperspb.Bytes(make([]byte, large))
	proto.Size(message) // which links it to its type's tables
	for name, c := range map[string]struct{ got, about int }{
		"a cycle of pointers":       {heap.Size(ring), large},
		"a slice that holds itself": {heap.Size(loop), 0},
		"one pointer twice":         {heap.Size([2]*node{ring, ring}), large},
		"a map in an interface":     {heap.Size[any](map[string][]byte{"k": make([]byte, 0, large)}), large},
		"a time, without its zone":  {heap.Size(time.Now()), 0},
		"a message, without tables": {heap.Size(message), large},
		"exported, beside a mutex":  {heap.Size(&guarded{Open: []string{string(make([]byte, large))}}), large},
		"nil":                       {heap.Size[error](nil), 0},
	} {
		if c.got < c.about || c.got > c.about+1024 {
			t.Errorf("%s: %d bytes, want about %d", name, c.got, c.about)
		}
	}
}

func TestWhatAMutexGuardsIsNotFollowed(t *testing.T) {
	type live struct {
		mu    sync.RWMutex
		pages map[int][]byte
	}
	value := &live{pages: map[int][]byte{1: make([]byte, 1<<20)}}
	value.mu.Lock()
	defer value.mu.Unlock()
	if size := heap.Size(value); size > 1024 {
		t.Errorf("%d bytes", size)
	}
}
