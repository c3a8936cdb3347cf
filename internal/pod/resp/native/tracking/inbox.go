package tracking

import (
	"sync"
	"sync/atomic"

	"github.com/puzpuzpuz/xsync/v4"
)

// Inboxes are by the clients' IDs, for REDIRECT.
type Inboxes = xsync.Map[int64, *inbox]

// NewInboxes returns those of a pod with no clients.
func NewInboxes() *Inboxes { return xsync.NewMap[int64, *inbox]() }

// maxUnsent bounds the keys that wait for a client. Past it, the client is told to drop everything.
const maxUnsent = 1 << 20

// inbox is the invalidations that other goroutines have for one client.
type inbox struct {
	alert  func()
	unsent atomic.Bool
	// closed is set once the client has gone, and brokenRedirect if it is to be told that of another.
	closed, brokenRedirect atomic.Bool

	mu sync.Mutex
	// lists has nil for all keys.
	lists [][]string
	size  int
}

// add reports whether the client is still there.
func (q *inbox) add(keys []string) bool {
	const overhead = 40
	if q.closed.Load() {
		return false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, key := range keys {
		q.size += len(key) + overhead
	}
	q.lists = append(q.lists, keys)
	if keys == nil || q.size > maxUnsent {
		q.lists, q.size = [][]string{nil}, 0
	}
	if !q.unsent.Swap(true) {
		q.alert()
	}
	return true
}

func (q *inbox) addBrokenRedirect() {
	if !q.brokenRedirect.Swap(true) {
		q.alert()
	}
}

// BrokenRedirect returns the ID of a client that has gone, once for the invalidations that were lost with it, or zero.
func (c *Client) BrokenRedirect() int64 {
	if c.inbox.brokenRedirect.Load() && c.inbox.brokenRedirect.Swap(false) {
		return c.redirect
	}
	return 0
}

// Invalidations takes the lists of keys that the client is still to be sent. A nil one stands for all keys.
func (c *Client) Invalidations() (lists [][]string) {
	q := c.inbox
	if !q.unsent.Load() {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	lists, q.lists, q.size = q.lists, nil, 0
	q.unsent.Store(false)
	return lists
}
