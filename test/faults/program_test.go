//go:build faults

package faults

import (
	"time"

	"github.com/cachetier/cachetier/test/internal/library"
	"github.com/cachetier/cachetier/test/testenv"
)

// program is an application that uses the Go library. Its keys are all paths, so that any of them can be loaded.
type program struct{ *testenv.LibraryReplica }

func (f *fleet) startProgram(version testenv.Version, redisAddr string) program {
	return program{version.StartLibraryReplica(f, library.Config{
		Redis: redisAddr, Prefix: prefix, MemoryOnly: f.memoryOnly, Origin: f.origin.URL, MaxStaleness: f.maxStaleness,
	})}
}

func (p program) query(method library.Method) func([]string) ([]string, error) {
	return func(keys []string) ([]string, error) { return p.Do(library.Call{Method: method, Keys: keys}) }
}

func (p program) command(method library.Method) func([]string) error {
	return func(keys []string) error {
		_, err := p.query(method)(keys)
		return err
	}
}

func (p program) get(keys []string) ([]string, error) { return p.query(library.Get)(keys) }

func (p program) load(paths []string) ([]string, error) { return p.query(library.GetSet)(paths) }

func (p program) remove(keys []string) error { return p.command(library.Invalidate)(keys) }

func (p program) set(keys, values []string) error {
	_, err := p.Do(library.Call{Method: library.Set, Keys: keys, Values: values})
	return err
}

func (p program) answers() bool {
	_, err := p.Health()
	return err == nil
}

func (p program) recovered(since time.Time) bool {
	elapsed := time.Since(since)
	health, err := p.Health()
	return err == nil && health.Connected && !health.Bypassed &&
		health.Members == replicaCount && health.Silence < elapsed
}

// refresh is a change, since the origin's data is new at every moment: neither it nor a later read may return
// a value from before its call.
func (p program) refresh(c *client, paths []string) error {
	call := c.now()
	values, err := p.query(library.Refresh)(paths)
	if err != nil {
		return err
	}
	c.changed(paths, call)
	if c.predates(paths[0], values[0], call) {
		c.report(oldRefresh, "%s on %s, called at %s", paths[0], c.replica.name, call)
	}
	if _, genuine := c.judge(paths[0], values[0], call); !genuine {
		c.report(foreignValue, "a Refresh of %s on %s: %.40q", paths[0], c.replica.name, values[0])
	}
	return nil
}

func (p program) workload() []operation {
	return []operation{
		reading(450, oneOf(hotPages), p.load),
		reading(200, oneOf(hotPages, batchPages), p.get),
		reading(240, runOf(32, batchPages), p.query(library.GetSetMany)),
		reading(5, oneOf(largePages), p.load),

		{weight: 30, changes: true, choose: oneOf(hotPages), run: p.refresh},
		{weight: 10, changes: true, choose: oneOf(batchPages), run: p.refresh},
		{weight: 1, changes: true, choose: oneOf(largePages), run: p.refresh},
		writing(15, oneOf(hotPages), p.set),
		writing(10, oneOf(batchPages), p.set),
		writing(1, oneOf(largePages), p.set),
		invalidating(10, oneOf(hotPages), p.remove),
		invalidating(8, runOf(6, batchPages), p.remove),
		invalidating(10, oneOf(hotPages), p.command(library.InvalidateTag)),
		invalidating(5, runOf(3, batchPages), p.command(library.InvalidateTag)),
		clearing(p.command(library.Clear)),
	}
}
