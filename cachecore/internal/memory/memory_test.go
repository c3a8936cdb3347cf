package memory_test

import (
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
