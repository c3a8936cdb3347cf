package lookup

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Until a URL's first response comes, a slow page that everybody can share looks like one user's long
// poll. So a first load that takes long announces whose it is, and waiters with other credentials then
// ask the origin themselves. Only a few of them do so at a time, in case it is a page after all.
const (
	announceAfter = 500 * time.Millisecond
	// announcedFor is short, so that an announcement needs no withdrawing, which every pod would have to hear.
	announcedFor = time.Second
	// Waiters look for an announcement after waitForOthers, and then at every lookAgainAfter.
	waitForOthers, lookAgainAfter = 750 * time.Millisecond, 500 * time.Millisecond
	// maxAlone is the requests with credentials that one pod sends past one load. Others go one at a time.
	maxAlone = 32
)

// credentialWords are what the names of headers with credentials have in them.
var credentialWords = []string{"Auth", "Cookie", "Key", "Session", "Token", "-User"}

// credentialsOf digests what tells this user from others. It decides only who waits, never who is served.
func credentialsOf(header *message.Header) (sum string, present bool) {
	var found []string
	for _, name := range header.Sorted() {
		inName := func(word string) bool { return strings.Contains(name, word) }
		if slices.ContainsFunc(credentialWords, inName) && !strings.HasPrefix(name, "Sec-") && !rfc9111.Withheld(name) {
			found = append(append(found, name), header.Values(name)...)
		}
	}
	return page.Digest(found...), len(found) > 0
}

// permits counts this pod's requests that have gone past a load.
type permits struct {
	mu    sync.Mutex
	taken map[Permit]int
}

// Permit is the right to go past a load. Unlike a lease it is no right to store, and several requests may have one.
type Permit struct {
	from        *permits
	key         string
	credentials bool
}

// take returns nil if enough requests have gone already.
func (s *permits) take(key string, credentials bool) *Permit {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := Permit{s, key, credentials}
	if s.taken[p] >= maxAlone || !credentials && s.taken[p] > 0 {
		return nil
	}
	s.taken[p]++
	return &p
}

// Release lets the next request go. It is called once, and does nothing for a nil Permit.
func (p *Permit) Release() {
	if p == nil {
		return
	}
	p.from.mu.Lock()
	defer p.from.mu.Unlock()
	p.from.taken[*p]--
	if p.from.taken[*p] == 0 {
		delete(p.from.taken, *p)
	}
}

func (l *loader) announcementKey() string { return l.request.Subkey("slow", l.at.Key) }

// announceIfSlow returns the function to call when the load has ended.
func (l *loader) announceIfSlow(ctx context.Context) (ended func()) {
	done := make(chan struct{})
	timer := time.AfterFunc(announceAfter, func() {
		credentials, _ := credentialsOf(l.request.Header)
		l.search.Shared.announced.Store(l.at.Key, credentials)
		defer l.search.Shared.announced.Delete(l.at.Key)
		// In Redis it is stored by a load, which unlike a Set tells nobody.
		announce := func(_ context.Context, load *page.Load) (item.Item, error) {
			page.KeepFor(load, announcedFor, 0, nil)
			return item.Item{Body: []byte(credentials)}, nil
		}
		for l.request.Store.HasRedis() { // without it, no other pod waits for this load
			runsOut := announcedFor
			if result, err := l.request.Store.Cache.Fetch(ctx, l.announcementKey(), announce, 0); err == nil {
				runsOut = max(result.TTL, announcedFor/20)
			}
			select {
			case <-done:
				return
			case <-time.After(runsOut):
			}
		}
		<-done
	})
	return func() {
		timer.Stop()
		close(done)
	}
}

// fetchUnlessHeldUp is the engine's Fetch, but it ends with a permit in the outcome if another user's
// first load keeps it waiting.
func (l *loader) fetchUnlessHeldUp(ctx context.Context) (page.Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	timer := time.AfterFunc(waitForOthers, func() {
		for !l.goesAlone(ctx) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(lookAgainAfter):
			}
		}
		cancel()
	})
	defer timer.Stop()
	return l.request.Store.Cache.Fetch(ctx, l.at.Key, l.load, 0)
}

func (l *loader) goesAlone(ctx context.Context) bool {
	shared, w := l.search.Shared, &l.waiter
	theirs, announced := shared.announced.Load(l.at.Key)
	if !announced && l.request.Store.HasRedis() {
		result, err := l.request.Store.Cache.Lookup(ctx, l.announcementKey())
		theirs, announced = string(result.Value.Body), err == nil
	}
	ours, present := credentialsOf(l.request.Header)
	w.mu.Lock()
	defer w.mu.Unlock()
	if announced && theirs != ours && !w.loading && !w.left {
		w.outcome.Alone = shared.permits.take(l.at.Key, present)
	}
	return w.outcome.Alone != nil
}

// startLoading reports false if the request has gone to the origin by itself, and so must not be sent again.
func (l *loader) startLoading() bool {
	w := &l.waiter
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.outcome.Alone == nil && !w.loading {
		w.loading = true
		l.request.Store.OriginLoads.Add(1) // with its retries, a load counts once
	}
	return w.loading
}
