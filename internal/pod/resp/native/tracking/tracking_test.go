package tracking_test

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/resp/native/tracking"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
	"github.com/cachetier/cachetier/test/testenv"
)

func words(line string) [][]byte { return bytes.Fields([]byte(line)) }

func track(c *tracking.Client, options string) string {
	reply := c.Track(context.Background(), 0, words("CLIENT TRACKING "+options), wire.Reply{})
	c.EndCommand(false)
	return string(reply.Text)
}

// newTable has no Redis, which only BCAST and NOLOOP need.
func newTable() *tracking.Table { return tracking.NewTable(tracking.NewInboxes(), nil, nil, nil) }

func heard(c *tracking.Client) string { return fmt.Sprint(c.Invalidations()) }

func TestAClientHearsOnceOfEachKeyThatItHasRead(t *testing.T) {
	table, alerts := newTable(), 0
	c := table.Connect(1, func() { alerts++ })
	testenv.Equal(t, "ON", track(c, "ON"), "OK")
	c.Read(words("a b"))
	c.Begin()
	table.Changed([]string{"a", "b", "c"})
	table.Changed([]string{"a"})
	testenv.Equal(t, "alerts", alerts, 1)
	testenv.Equal(t, "invalidations", heard(c), "[[a] [b]]")
	testenv.Equal(t, "once they are taken", heard(c), "[]")
}

func TestKeysThatWereReadOutliveAChangeOfOptionsButNotOff(t *testing.T) {
	table := newTable()
	c, other := table.Connect(1, func() {}), table.Connect(2, func() {})
	track(other, "ON")
	track(c, "ON")
	c.Read(words("a b"))
	c.Begin()
	track(c, "ON OPTOUT")
	table.Changed([]string{"a"})
	track(c, "OFF")
	track(c, "ON")
	table.Changed([]string{"b"})
	testenv.Equal(t, "invalidations", heard(c), "[[a]]")
}

func TestInvalidationsGoToTheClientThatTheyAreRedirectedTo(t *testing.T) {
	table := newTable()
	c, target := table.Connect(1, func() {}), table.Connect(2, func() {})
	testenv.Equal(t, "ON", track(c, "ON REDIRECT 2"), "OK")
	c.Read(words("a b"))
	c.Begin()
	table.Changed([]string{"a"})
	testenv.Equal(t, "the target's", heard(target), "[[a]]")
	testenv.Equal(t, "its own", heard(c), "[]")
	target.Close()
	table.Changed([]string{"b"})
	testenv.Equal(t, "the redirection that is broken", fmt.Sprint(c.BrokenRedirect(), c.BrokenRedirect()), "2 0")
	testenv.Contains(t, track(c, "ON REDIRECT 2"), "does not exist on this pod")
}

func TestCachingHoldsForOneCommandOrOneTransaction(t *testing.T) {
	c := newTable().Connect(1, func() {})
	track(c, "ON OPTIN")
	testenv.Equal(t, "before CACHING", c.WantsKeys(), false)
	c.Caching(words("CLIENT CACHING yes"))
	c.EndCommand(false)
	c.EndCommand(true) // MULTI
	c.EndCommand(true)
	testenv.Equal(t, "in the transaction", c.WantsKeys(), true)
	c.EndCommand(false) // EXEC
	testenv.Equal(t, "after it", c.WantsKeys(), false)
}

func TestAClientThatFallsBehindIsToldToDropEverything(t *testing.T) {
	table := newTable()
	c := table.Connect(1, func() {})
	track(c, "ON")
	long := strings.Repeat("k", 1<<20)
	c.Read(words("a " + long))
	c.Begin()
	table.Changed([]string{"a", long})
	lists := c.Invalidations()
	testenv.Equal(t, "one list, for all keys", len(lists) == 1 && lists[0] == nil, true)
}
