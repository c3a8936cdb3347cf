package shards

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// NoSlot is that of a command with no key.
const NoSlot = -1

// redirectPatience is how long a command follows redirects, or waits for the keys of its slot to be in one place.
const redirectPatience = 5 * time.Second

// Route is where a command goes.
type Route struct {
	*Shard
	Slot int
	// Asking is set for the shard to which the slot is being moved. Past is set if memory must not be used.
	Asking, Past bool

	// These are for a command that was turned away.
	address string
	// paused leaves out the time for which the command has blocked in Redis.
	pause, paused time.Duration
}

// RouteTo returns the route of a slot in a layout.
func (c *Cluster) RouteTo(l *Layout, slot int) (Route, error) {
	switch {
	case len(l.Shards) == 0:
		return Route{}, upstream.Unavailable(c.survey.lastFailure())
	case slot == NoSlot:
		return l.Shards[0].Route(), nil
	case l.Owner(slot) == nil:
		return Route{}, wire.RedisError(fmt.Sprintf("CLUSTERDOWN no master of the Cluster has slot %d", slot))
	}
	r := l.Owner(slot).Route()
	r.Slot, r.Past = slot, !l.MayHold(slot)
	return r, nil
}

// Route is that of a command for this shard alone.
func (s *Shard) Route() Route { return Route{Shard: s, Slot: NoSlot, address: s.Address()} }

// IsRedirect reports whether an error is one with which a Cluster turns a command away, and has not run it.
func IsRedirect(err error) bool {
	switch codeOf(err) {
	case "MOVED", "ASK", "TRYAGAIN", "READONLY":
		return true
	default: // which is how a former master sends off the clients that it had blocked
		return codeOf(err) == "UNBLOCKED" && strings.Contains(err.Error(), "instance state changed")
	}
}

// IsSplit reports whether a redirect says that a command's keys are on two shards, while their slot is being moved.
func IsSplit(redirect error) bool { return codeOf(redirect) == "TRYAGAIN" }

func codeOf(err error) string {
	refusal, _ := errors.AsType[wire.RedisError](err)
	code, _, _ := strings.Cut(string(refusal), " ")
	return code
}

// Reroute follows a redirect, or returns the error for the client. A script can end with any error that it likes,
// so one is sent again only if the server's own view bears the redirect out.
func (c *Cluster) Reroute(ctx context.Context, from Route, redirect error, isScript bool) (Route, error) {
	if from.paused > redirectPatience {
		return from, wire.RedisError("TRYAGAIN the Cluster is moving these keys, and the command has not run")
	}
	// Without COMMAND, the pod does not know where every command has its keys.
	if words := strings.Fields(redirect.Error()); from.Slot == NoSlot && !isScript && len(words) == 3 {
		if slot, err := strconv.Atoi(words[1]); err == nil && slot >= 0 && slot < topology.SlotCount {
			from.Slot = slot
		}
	}
	if err := sleepUntil(ctx, time.Now().Add(from.pause)); err != nil {
		return from, err
	}
	next, isNews := c.follow(from, redirect)
	if !isNews || from.pause > 0 {
		if err := c.survey.confirm(ctx, from.address, 0); err != nil {
			return from, upstream.Unavailable(err)
		}
		next, isNews = c.follow(from, redirect)
	}
	if next.Shard == nil || isScript && !isNews {
		return from, redirect
	}
	const firstPause, longestPause = time.Millisecond, 100 * time.Millisecond
	next.paused, next.pause = from.paused+from.pause, min(max(2*from.pause, firstPause), longestPause)
	return next, nil
}

// follow reports whether the present layout explains a redirect.
func (c *Cluster) follow(from Route, redirect error) (next Route, explains bool) {
	layout := c.Layout()
	if from.Slot == NoSlot {
		return from.Route(), from.Address() != from.address
	}
	next, err := c.RouteTo(layout, from.Slot)
	if err != nil {
		return next, false
	}
	target := layout.nextOwner(from.Slot)
	if target != nil && next.address == from.address && codeOf(redirect) == "ASK" {
		return Route{Shard: target, Slot: from.Slot, Asking: true, Past: true, address: target.Address()}, true
	}
	return next, next.address != from.address || from.Asking || target != nil
}

// OnSlot runs what has one slot's keys, and follows its redirects.
func (c *Cluster) OnSlot(ctx context.Context, slot int, run func(Route) error) error {
	route, err := c.RouteTo(c.Layout(), slot)
	for err == nil {
		if err = run(route); !IsRedirect(err) {
			return err
		}
		route, err = c.Reroute(ctx, route, err, false)
	}
	if _, isReply := errors.AsType[wire.RedisError](err); isReply {
		return upstream.Unavailable(err)
	}
	return err
}
