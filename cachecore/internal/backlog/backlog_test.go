package backlog_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/life"
	"github.com/cachetier/cachetier/test/testenv"
)

// scripted runs a test with a backlog whose every attempt waits for the test to say how it ends.
func scripted(t *testing.T, test func(b *backlog.Backlog, attempt func(error) string, reports *int)) {
	synctest.Test(t, func(t *testing.T) {
		span, attempts, endings, reports := life.Begin(), make(chan string), make(chan error), 0
		defer span.End()
		b := backlog.New(span, func(_ context.Context, inv backlog.Invalidation) error {
			attempts <- fmt.Sprint(slices.Sorted(slices.Values(inv.Keys)), inv.Tags, inv.All)
			return <-endings
		}, func(error) { reports++ })
		test(b, func(err error) string {
			taken := <-attempts
			endings <- err
			synctest.Wait()
			return taken
		}, &reports)
	})
}

func keys(names ...string) backlog.Invalidation { return backlog.Invalidation{Keys: names} }

func TestWhatPilesUpIsMadeTogether(t *testing.T) {
	scripted(t, func(b *backlog.Backlog, attempt func(error) string, _ *int) {
		first := b.Add(keys("a"))
		synctest.Wait()
		second := b.Add(keys("b", "a"))
		testenv.Equal(t, "shares an attempt", b.Add(backlog.Invalidation{Keys: []string{"b"}, Tags: []string{"t"}}), second)
		testenv.Equal(t, "first", attempt(nil), "[a] [] false")
		<-first.Done
		testenv.Equal(t, "second", attempt(nil), "[a b] [t] false")
		<-second.Done
	})
}

func TestAFailureIsToldAtOnceAndRepeatedUntilItSucceeds(t *testing.T) {
	scripted(t, func(b *backlog.Backlog, attempt func(error) string, reports *int) {
		down := errors.New("down")
		first := b.Add(keys("a"))
		attempt(down)
		testenv.Equal(t, "the error", first.Err, down)
		b.Add(keys("b"))
		for _, ending := range []error{down, down, nil} {
			testenv.Equal(t, "repeated", attempt(ending), "[a b] [] false")
		}
		testenv.Equal(t, "reports", *reports, 1)
	})
}

func TestTooManyNamesWidenToEverything(t *testing.T) {
	scripted(t, func(b *backlog.Backlog, attempt func(error) string, _ *int) {
		b.Add(keys("a"))
		synctest.Wait()
		for i := range 300_000 {
			b.Add(keys(strconv.Itoa(i)))
		}
		attempt(nil)
		testenv.Equal(t, "widened", attempt(nil), "[] [] true")
		b.Add(keys("b"))
		testenv.Equal(t, "afterwards", attempt(nil), "[b] [] false")
	})
}
