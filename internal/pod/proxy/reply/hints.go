package reply

import (
	"net/http"
	"sync"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

const maxHints = 16

// WriteHint sends a 1xx response.
func (w *Writer) WriteHint(status int, header *message.Header) {
	rfc9111.RemoveHopByHop(header)
	w.store.StripTags(header)
	w.out.WriteHead(status, header)
}

// hints are the 1xx responses of a client's own load. A goroutine of their own writes them, so that a
// client which does not read cannot hold the load up.
type hints struct {
	mu      sync.Mutex
	queue   chan func()
	writing sync.WaitGroup
	ended   bool
}

// QueueHint is WriteHint for a load. It never waits, and drops what comes after EndHints.
func (w *Writer) QueueHint(status int, header *message.Header) {
	h := &w.hints
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ended || status == http.StatusContinue {
		return
	}
	if h.queue == nil {
		h.queue = make(chan func(), maxHints)
		h.writing.Go(func() {
			for write := range h.queue {
				write()
			}
		})
	}
	header = header.Clone()
	select {
	case h.queue <- func() { w.WriteHint(status, header) }:
	default:
	}
}

// EndHints returns once the handler has the response to itself again.
func (w *Writer) EndHints() {
	h := &w.hints
	h.mu.Lock()
	if h.queue != nil && !h.ended {
		close(h.queue)
	}
	h.ended = true
	h.mu.Unlock()
	h.writing.Wait()
}
