package slot

import "time"

// Trust says until when a process has heard of each change to the keys of each shard. It is never changed.
type Trust struct {
	Layout *Layout
	Keys   Prefix
	// Until is by anchor, on the process's own clock.
	Until map[int]time.Duration
}

// Covers reports whether a key is trusted at a time. None is by a nil Trust.
func (t *Trust) Covers(key string, now time.Duration) bool {
	return t != nil && now < t.Until[t.Layout.AnchorOf(t.Keys.Of(key))]
}
