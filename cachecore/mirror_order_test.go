package cachecore_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

// fetchAll returns the copies, with a dash for each that the caller must get from Redis. during runs within the load.
func (m mirror) fetchAll(t *testing.T, names string, during func([]*load)) string {
	results, err := m.Fetch(ctx, strings.Fields(names), func(_ context.Context, loads []*load) (map[string]string, error) {
		values := map[string]string{}
		for _, l := range loads {
			values[l.Key] = l.Key
		}
		during(loads)
		return values, nil
	})
	if err != nil {
		t.Error(err)
	}
	var copies []string
	for _, result := range results {
		if result.Err != nil {
			result.Value = "-"
		}
		copies = append(copies, result.Value)
	}
	return strings.Join(copies, " ")
}

func keepNone(loads []*load) {
	for _, l := range loads {
		l.NoStore = true
	}
}

func TestACopyFromMemoryFollowsALoadUnlessItHasChangedMeanwhile(t *testing.T) {
	server := testenv.StartRedis(t)
	o := mirrorOptions(t, server.Addr)
	o.Store = cachecore.Memory(cachecore.MemoryOptions{MaxBytes: 4096})
	opened, err := cachecore.NewMirror(o)
	ok(t, err)
	defer func() { _ = opened.Close() }()
	m := mirror{opened, server.Client(t)}
	testenv.Eventually(t, "the mirror to join", func() bool { return m.Stats().Channel.Connected })
	m.fetchAll(t, "changed", func([]*load) {})
	equal(t, "after a change", m.fetchAll(t, "a changed", func([]*load) {
		ok(t, errors.Join(m.client.Set(ctx, "changed", 1, 0).Err(), m.CatchUp(ctx)))
	}), "a -")

	m.fetchAll(t, "evicted", func([]*load) {})
	equal(t, "after an eviction", m.fetchAll(t, "b evicted", func([]*load) {
		for i := 0; ; i++ {
			for range 20 { // so that they are read more often than it
				m.fetchAll(t, fmt.Sprint("other", i), func([]*load) {})
			}
			if i%50 < 49 { // a look counts as a use
				continue
			}
			if _, kept := m.Peek("evicted"); !kept {
				return
			}
		}
	}), "b evicted")
}

func TestACopyThatIsNotKeptIsInOrderUnlessItFollowsAnothersLoad(t *testing.T) {
	m := openMirror(t, testenv.StartRedis(t).Addr, herd{})
	m.fetchAll(t, "kept", func([]*load) {})
	equal(t, "within one load", m.fetchAll(t, "a kept b a", keepNone), "a kept b -")

	began, goOn := make(chan struct{}), make(chan struct{})
	other := async(func() (string, error) {
		return m.fetchAll(t, "slow", func([]*load) { close(began); <-goOn }), nil
	})
	<-began
	equal(t, "behind a later reply", m.fetchAll(t, "slow c", func(loads []*load) {
		keepNone(loads)
		close(goOn)
	}), "slow -")
	other.returns(t, "slow")
}
