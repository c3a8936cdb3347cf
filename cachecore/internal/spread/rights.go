package spread

import (
	"errors"
	"fmt"

	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// rightsScript asks, since to try would leave a denial in the log of an ACL that was written for an earlier release.
// It takes a branch as its key, and a pattern.
var rightsScript = shard.NewScript(`
local function may(...)
  local known, allowed = pcall(redis.acl_check_cmd, ...)
  return known and allowed and 1 or 0
end
return {may('SPUBLISH', KEYS[1], '') * may('SSUBSCRIBE', KEYS[1]), may('PSUBSCRIBE', ARGV[1])}`)

var errNoRight = errors.New("the server lacks or denies them")

// learnRights reports whether some shard has said what the login may do.
func (s *Spread) learnRights(layout *slot.Layout) bool {
	for _, anchor := range layout.Anchors {
		call := shard.Call{Script: rightsScript, Keys: []string{s.branchName(anchor)}, Args: []any{s.inboxesOfStrangers()}}
		rights, err := s.Shards.RunAtOnce(s.life.Context(), shard.Optional, call)[0].Slice()
		if err == nil && shard.Part[int64](rights, 0) == 0 {
			s.refuse(errNoRight)
		}
		if err == nil || s.noteRefusal(err) {
			s.standby.mayUsePatterns.Store(shard.Part[int64](rights, 1) == 1)
			return true
		}
	}
	return false
}

// noteRefusal reports whether the server lacks or denies what branches need.
func (s *Spread) noteRefusal(err error) bool {
	refused := redisnode.RefusalOf(err).OfCommand()
	if refused {
		s.refuse(err)
	}
	return refused
}

// refuse has the replica do without branches for good.
func (s *Spread) refuse(cause error) {
	if !s.refused.Swap(true) {
		s.OnError(fmt.Errorf("all messages stay on one shard, which every key then depends on; "+
			"allow SPUBLISH, SSUBSCRIBE and CLUSTER SLOTS, and restart: %w", cause))
	}
}
