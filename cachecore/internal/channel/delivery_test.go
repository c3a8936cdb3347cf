package channel

import (
	"testing"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestWhomAWriterWaitsFor(t *testing.T) {
	const membership, young, busy = 10, 20, 30
	type answers = map[string]answer
	acked := answers{"m": {acked: true}}
	member := map[string]clock.Instant{"m": membership}
	for name, c := range map[string]struct {
		from    audience
		answers answers
		until   clock.Instant
		failed  bool
	}{
		"a silent member":              {audience{members: member}, nil, membership, false},
		"a member that answered":       {audience{members: member}, answers{"m": {acked: true, busyUntil: busy}}, 0, false},
		"a member that left":           {audience{members: member}, answers{"m": {left: true}}, 0, false},
		"a busy member":                {audience{members: member}, answers{"m": {busyUntil: busy}}, busy, true},
		"a member that left its work":  {audience{members: member}, answers{"m": {busyUntil: busy, left: true}}, 0, true},
		"a forgotten receiver":         {audience{youngUntil: young, receivers: 3}, acked, young, false},
		"every receiver answered":      {audience{youngUntil: young, receivers: 2}, acked, 0, false},
		"receivers that are uncounted": {audience{youngUntil: young, receivers: -1}, acked, young, false},
	} {
		until, failed := (&delivery{echoed: true, answers: c.answers}).outstanding(&c.from)
		testenv.Equal(t, name+": until", until, c.until)
		testenv.Equal(t, name+": failed", failed, c.failed)
	}
}
