// Package leveltest checks that an implementation of [cachecore.Level] behaves as the cache needs.
//
//	func TestMemcached(t *testing.T) {
//		leveltest.Run(t, func(t *testing.T) cachecore.Level { return newMemcached(t) })
//	}
package leveltest

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
)

// Run runs each check as a subtest, on a level from open. The level need not be empty, since the checks
// use keys of their own, but it must have room for 2 MiB without evicting. Use the race detector.
func Run(t *testing.T, open func(*testing.T) cachecore.Level) {
	for _, c := range checks {
		t.Run(c.name, func(t *testing.T) {
			if err := c.run(subject{t.Context(), open(t), rand.Text()}); err != nil {
				t.Error(err)
			}
		})
	}
}

var checks = []struct {
	name string
	run  func(subject) error
}{
	{"a key is set, replaced and deleted", subject.setReplaceDelete},
	{"keys may hold any bytes", subject.awkwardKeys},
	{"values may hold any bytes", subject.awkwardValues},
	{"any lifetime is accepted", subject.lifetimes},
	{"a value that was returned does not change", subject.stableValues},
	{"concurrent calls see whole values", subject.concurrentCalls},
	{"a cache reads, writes and invalidates through it", subject.underCache},
	{"a load that was invalidated is not stored in it", subject.fenced},
}

func (s subject) key(name string) string { return s.prefix + ":" + name }

func (s subject) set(name, value string, ttl time.Duration) error {
	if err := s.level.Set(s.ctx, s.key(name), []byte(value), ttl); err != nil {
		return fmt.Errorf("setting %.40q for %s: %w", name, ttl, err)
	}
	return nil
}

// holds checks the value of a key, or with none that the key is absent.
func (s subject) holds(name string, want ...string) error {
	got, found, err := s.level.Get(s.ctx, s.key(name))
	switch {
	case err != nil:
		return fmt.Errorf("getting %.40q: %w", name, err)
	case found != (len(want) > 0) || found && string(got) != want[0]:
		return fmt.Errorf("the key %.40q holds %.40q (found: %t), and should hold %.40q", name, got, found, want)
	default:
		return nil
	}
}

func (s subject) setReplaceDelete() error {
	remove := func() error { return s.level.Delete(s.ctx, s.key("k")) }
	return first(
		s.holds("k"), s.set("k", "a long value", 0), s.holds("k", "a long value"),
		s.set("k", "short", time.Hour), s.holds("k", "short"), remove(), s.holds("k"), remove(),
	)
}

func (s subject) awkwardKeys() (err error) {
	long := strings.Repeat("k", 1100)
	names := []string{
		"k", "K", "k ", "a b", "a/b", "a/../k", "a%2Fb", "*", "\x00\xff\r\n", "ключ", long + "1", long + "2",
	}
	for i, name := range names {
		err = first(err, s.set(name, fmt.Sprint(i), 0))
	}
	for i, name := range names {
		err = first(err, s.holds(name, fmt.Sprint(i)))
	}
	return err
}

func (s subject) awkwardValues() (err error) {
	for _, value := range []string{"\xff\x00\r\nEND\r\n", " ", strings.Repeat("large\xff", 80<<10)} {
		err = first(err, s.set("k", value, 0), s.holds("k", value))
	}
	return err
}

// lifetimes does not check that a value expires, since the cache checks that itself.
func (s subject) lifetimes() error {
	err := s.set("brief", "v", time.Nanosecond)
	for _, ttl := range []time.Duration{0, time.Minute + time.Nanosecond, 90 * 24 * time.Hour} {
		err = first(err, s.set(ttl.String(), "v", ttl), s.holds(ttl.String(), "v"))
	}
	return err
}

func (s subject) stableValues() error {
	err := s.set("k", "first", 0)
	kept, _, getErr := s.level.Get(s.ctx, s.key("k"))
	if err = first(err, getErr, s.set("k", "other", 0), s.holds("k", "other")); err == nil && string(kept) != "first" {
		return fmt.Errorf("a value that Get had returned changed to %q", kept)
	}
	return err
}

func (s subject) concurrentCalls() error {
	const callers, rounds, size = 8, 50, 16 << 10
	failures := make([]error, callers)
	var running sync.WaitGroup
	for i := range callers {
		running.Go(func() {
			own, value := fmt.Sprint("own", i), strings.Repeat(fmt.Sprint(i), size)
			for round := 0; round < rounds && failures[i] == nil; round++ {
				err := first(s.set("common", value, 0), s.set(own, fmt.Sprint(round), 0), s.holds(own, fmt.Sprint(round)))
				got, found, getErr := s.level.Get(s.ctx, s.key("common"))
				if found && (len(got) != size || bytes.Count(got, got[:1]) != size) {
					getErr = fmt.Errorf("got %d bytes that are no whole value", len(got))
				}
				failures[i] = first(err, getErr, s.level.Delete(s.ctx, s.key(own)), s.holds(own))
			}
		})
	}
	running.Wait()
	return first(failures...)
}
