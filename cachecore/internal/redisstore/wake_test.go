package redisstore

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestAWatcherGathersLeasesThatEndTogether(t *testing.T) {
	const step, lifetime = 10 * time.Millisecond, 5 * time.Second
	for name, c := range map[string]struct {
		ending []string
		due    int
		after  time.Duration
	}{
		"all, one after another": {[]string{"a", "b", "c"}, 3, 3 * step},
		"only some":              {[]string{"a", "b", "other"}, 2, 2*step + quietGap},
		"none, of a dead holder": {nil, 3, lifetime + time.Millisecond},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := &Store{}
			s.watchers.byLease, s.watchers.subscribed = map[string]map[*Watcher]struct{}{}, true
			w, began := s.Watch("a", "b", "c"), time.Now()
			defer w.Stop()
			go func() {
				for _, key := range c.ending {
					time.Sleep(step)
					s.watchers.Lock()
					s.watchers.wake(s.leaseKey(key))
					s.watchers.Unlock()
				}
			}()
			end := began.Add(lifetime)
			due, err := w.Wait(t.Context(), map[string]time.Time{"a": end, "b": end, "c": end})
			testenv.OK(t, err)
			testenv.Equal(t, name+": keys", len(due), c.due)
			testenv.Equal(t, name+": time", time.Since(began), c.after)
		})
	}
}
