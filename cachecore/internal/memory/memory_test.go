package memory_test

import (
	"runtime"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/fence"
	"github.com/cachetier/cachetier/cachecore/internal/memory"
	"github.com/cachetier/cachetier/test/testenv"
)

func withMemory(t *testing.T, test func(*memory.Memory[string], *fence.Table, *clock.Clock)) {
	synctest.Test(t, func(*testing.T) {
		c := clock.New()
		fences := fence.NewTable(c)
		m := memory.New[string](c, fences, 5*time.Second)
		m.AddLevel(memory.Options{}, 0, true)
		defer m.Close()
		test(m, fences, c)
	})
}

func lasting(value string, born clock.Instant) *entry.Entry[string] {
	return &entry.Entry[string]{Value: value, Attributes: &entry.Attributes{}, FreshUntil: clock.Never, Born: born}
}

func hit(m *memory.Memory[string]) string {
	if e, _ := m.Hit("k", 0); e != nil {
		return e.Value
	}
	return ""
}

func TestWhatABrokenFenceLeavesInMemory(t *testing.T) {
	for want, finish := range map[string]func(*memory.Memory[string], fence.Fence){
		"later": func(m *memory.Memory[string], f fence.Fence) {
			m.Fill(f, lasting("earlier", f.Born), 1)
			m.ReplaceIfIntact(f, lasting("earlier", f.Born))
		},
		"": func(m *memory.Memory[string], f fence.Fence) {
			m.Replace(f, lasting("earlier", f.Born), fence.RevokedLease{})
		},
	} {
		withMemory(t, func(m *memory.Memory[string], fences *fence.Table, _ *clock.Clock) {
			f := fences.Raise("k")
			m.Put("k", *lasting("later", 0))
			finish(m, f)
			testenv.Equal(t, "value", hit(m), want)
		})
	}
}

func TestWithoutTrustAnEntryIsServedOnlyWhileYoungAndIsKept(t *testing.T) {
	withMemory(t, func(m *memory.Memory[string], _ *fence.Table, c *clock.Clock) {
		m.TrustUntil(0)
		m.Put("k", *lasting("v", 0))
		time.Sleep(4 * time.Second)
		testenv.Equal(t, "young", hit(m), "v")
		time.Sleep(2 * time.Second)
		testenv.Equal(t, "old", hit(m), "")
		m.TrustUntil(c.Now() + time.Second)
		testenv.Equal(t, "trusted again", hit(m), "v")
	})
}

// With one processor, no other goroutine runs between the reads, as is usual within a pipeline.
func TestKeysThatAPipelineHasReadOutlastThoseThatNobodyReads(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	synctest.Test(t, func(t *testing.T) {
		const entries, read = 1000, 300
		c := clock.New()
		m := memory.New[string](c, fence.NewTable(c), 0)
		m.AddLevel(memory.Options{MaxEntries: entries}, 0, true)
		defer m.Close()
		var keys []string
		put := func(prefix string) {
			for i := range entries {
				keys = append(keys, prefix+strconv.Itoa(i))
				m.Put(keys[len(keys)-1], *lasting("v", 0))
				synctest.Wait()
			}
		}
		put("old:")
		time.Sleep(100 * time.Millisecond) // so that the sampler takes every read
		testenv.Equal(t, "hits", len(m.HitRun(nil, keys[:read], 0)), read)
		put("new:")
		kept := 0
		for _, key := range keys[:read] {
			kept += len(m.HitRun(nil, []string{key}, 0))
		}
		testenv.Equal(t, strconv.Itoa(kept)+" keys are most of those that were read", kept > read*3/4, true)
	})
}
