package failover

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"time"

	"github.com/cachetier/cachetier/cachecore/internal/backlog"
	"github.com/cachetier/cachetier/cachecore/internal/channel"
	"github.com/cachetier/cachetier/cachecore/internal/clock"
	"github.com/cachetier/cachetier/cachecore/internal/shard"
	"github.com/cachetier/cachetier/cachecore/internal/slot"
	"github.com/cachetier/cachetier/cachecore/redisnode"
)

const (
	// witnessTTL is how old a new master's copy may be. Writers reckon with a witness for a little longer.
	witnessTTL     = time.Minute
	witnessListTTL = witnessTTL + channel.RegistrationTTL
	// replicationWait is how long a write waits for Redis's replicas.
	replicationWait = time.Second
)

var errIsolated = errors.New("neither the other replicas nor Redis's replicas have the change, " +
	"so a failover could undo it")

// standing is what a witness's heartbeat tells of the master.
type standing struct {
	shard.Position
	// parent is how far the master had copied the one before it.
	parent shard.Position
	// strangers are the subscribers that are no witnesses.
	subscribers, replicas, strangers int
}

// witness is a channel.Witness. One whose channel has no Receiver cannot vouch, but reckons with those that can.
type witness struct {
	*channel.Options
	scripts scripts
	journal journal
	// onTakeover must not wait.
	onTakeover func(takeover)

	// These follow every reply, for the writers. The journal changes masters only with the subscription.
	mu       sync.Mutex
	master   string
	movedAt  clock.Instant
	hasMoved bool
}

// lastMove returns when this replica last saw another master answer, if it has. The heartbeat reads the same mark,
// but only twice a second, and a writer must know of the very reply that came from a new master.
func (w *witness) lastMove() (at clock.Instant, hasMoved bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.movedAt, w.hasMoved
}

func (w *witness) noteMaster(master string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.master != master && w.master != "" {
		w.movedAt, w.hasMoved = w.Clock.Now(), true
	}
	w.master = master
}

// instead returns the witness's own call in the place of one of the channel's.
func (w *witness) instead(call shard.Call, script *shard.Script) shard.Call {
	call.Script, call.Keys = script, append(call.Keys, w.Name+"#witnesses"+slot.Tag(w.Name))
	return call
}

func (w *witness) Leave(ctx context.Context, call shard.Call) error {
	return w.RunAtOnce(ctx, w.instead(call, w.scripts.leave)).Err()
}

func (w *witness) Beat(ctx context.Context, call shard.Call, renews, isFirst bool) ([]any, error) {
	beat, replicas := w.journal.beginBeat(w.Clock.Now())
	call.Args = append(call.Args, beat.quorum, replicas, witnessListTTL.Milliseconds())
	reply, err := w.RunAtOnce(ctx, w.instead(call, w.scripts.beat)).Slice()
	if err != nil {
		return nil, err
	}
	plain := shard.Part[[]any](reply, 0)
	s := standing{
		Position: positionIn(reply, 1), parent: positionIn(reply, 2), subscribers: int(shard.Part[int64](plain, 0)),
		replicas: int(shard.Part[int64](reply, 3)), strangers: int(shard.Part[int64](reply, 4)),
	}
	w.noteMaster(s.Master)
	if !renews { // and so is not listed as a witness
		return plain, nil
	}
	if t := w.journal.endBeat(beat, s, isFirst, w.Clock.Now()); t != nil {
		w.onTakeover(*t)
	}
	return plain, nil
}

func positionIn(reply []any, i int) shard.Position {
	return shard.ParsePosition(shard.Part[string](reply, i))
}

func (w *witness) Publish(
	ctx context.Context, call shard.Call, m *channel.Message, run channel.Runner,
) ([]any, channel.AwaitSafety, error) {
	reply, err := run(ctx, w.instead(call, w.scripts.publish)).Slice()
	if err != nil {
		return nil, nil, err
	}
	at := positionIn(reply, 1)
	w.noteMaster(at.Master)
	isInJournal := w.Receiver != nil && w.journal.add(m.Invalidation(), at, nil)
	return shard.Part[[]any](reply, 0), func(ctx context.Context, answered func(id string) bool) error {
		knows := func(id string) bool { return answered(id) || id == w.ID && isInJournal }
		if replicas, could := couldVouch(shard.Part[[]any](reply, 2), at.Master, knows); could {
			return w.awaitReplication(ctx, at.Master, replicas)
		}
		return nil
	}, nil
}

// couldVouch reports whether the master's witnesses that do not know of a change make a quorum, and returns the
// most replicas that one of them has seen. listed has "MASTER/ID/QUORUM/REPLICAS", also for earlier masters.
func couldVouch(listed []any, master string, knows func(id string) bool) (replicas int, could bool) {
	silent, leastQuorum := 0, math.MaxInt
	for i := range listed {
		of, rest, _ := strings.Cut(shard.Part[string](listed, i), "/")
		id, rest, _ := strings.Cut(rest, "/")
		if of != master || knows(id) {
			continue
		}
		var quorum, known int
		_, _ = fmt.Sscanf(rest, "%d/%d", &quorum, &known) // a quorum of 0 is the safe reading
		silent, leastQuorum, replicas = silent+1, min(leastQuorum, quorum), max(replicas, known)
	}
	return replicas, silent >= leastQuorum
}

// awaitReplication writes first, because WAIT is about the writes of its own connection.
func (w *witness) awaitReplication(ctx context.Context, master string, replicas int) error {
	ctx, cancel := context.WithTimeout(ctx, channel.CommandTimeout)
	defer cancel()
	pipe := w.Shards.Client.Pipeline()
	answering := pipe.Eval(ctx, w.scripts.locateAndWrite, []string{channel.SubscribersKey(w.Name)})
	confirmed := pipe.Do(ctx, "WAIT", replicas, replicationWait.Milliseconds())
	if _, err := pipe.Exec(ctx); err != nil {
		return fmt.Errorf("%w: %w", errIsolated, err)
	}
	current, _ := answering.Text()
	w.noteMaster(current)
	if count, _ := confirmed.Int(); current != master || count < replicas {
		return errIsolated
	}
	return nil
}

func (w *witness) Heard(m *channel.Message, work *backlog.Attempt) bool {
	if m.Op > channel.Put {
		return true
	}
	var at shard.Position
	if m.Op < channel.Put {
		at = shard.ParsePosition(string(m.Record))
	}
	if at.Master == "" && !m.IsBare() {
		w.journal.noteStranger(w.Clock.Now())
	}
	return w.journal.add(m.Invalidation(), at, work)
}

// A witness's scripts wrap the channel's own, whose reply comes first in theirs. KEYS[2] is a sorted set of
// "MASTER/ID/QUORUM/REPLICAS", scored by the time until which that witness may vouch.

// witnessSource follows the server's mark.
const witnessSource = `
-- A hosted Redis may leave a figure out.
local function figure(name) return string.match(replication, name .. ':(%x+)') or '0' end
local position = server .. figure('master_repl_offset')
local now = math.floor(serverTime(KEYS[1]) / 1000)

-- Returns the witnesses, after removing the one with the given ID.
local function witnesses(without)
  redis.call('ZREMRANGEBYSCORE', KEYS[2], 0, now)
  local listed = {}
  for _, witness in ipairs(redis.call('ZRANGE', KEYS[2], 0, -1)) do
    local id = string.match(witness, '/([^/]*)')
    if id == without then redis.call('ZREM', KEYS[2], witness) else listed[#listed + 1] = witness end
  end
  return listed
end
`

// witnessBeatSource has three more ARGV: the quorum, the most replicas of late, and how long the witness is listed.
// Without the right to WAIT, a writer could not get past witnesses that are gone, so the subscriber is none.
const witnessBeatSource = `
local replicas, strangers = tonumber(figure('connected_slaves')), 0
if ARGV[3] ~= '' then
  local listed = witnesses(ARGV[3])
  if select(2, pcall(redis.acl_check_cmd, 'WAIT', '0', '0')) == true then
    listed[#listed + 1] = table.concat({server, ARGV[3], ARGV[5], math.max(replicas, tonumber(ARGV[6]))}, '/')
    redis.call('ZADD', KEYS[2], now + ARGV[7], listed[#listed])
    redis.call('PEXPIRE', KEYS[2], ARGV[7])
  end
  strangers = reply[1]
  for _, witness in ipairs(listed) do -- also those that have not met this master yet
    if redis.call('ZSCORE', KEYS[1], string.match(witness, '/([^/]*)')) then strangers = strangers - 1 end
  end
end
local copied = string.format('%s%.0f', string.sub(figure('master_replid2'), 1, 8), figure('second_repl_offset') - 1)
return {reply, position, copied, replicas, strangers}`

type scripts struct {
	beat, publish, leave *shard.Script
	locateAndWrite       string
}

func compile(shards *shard.Set) scripts {
	mark := redisnode.Clock + shards.Mark(true)
	wrap := func(before, source, after string) *shard.Script {
		reply := "\nlocal reply = (function()\n" + source + "\nend)()\n"
		return shard.NewScript(mark + witnessSource + before + reply + after)
	}
	return scripts{
		beat: wrap("", channel.BeatSource, witnessBeatSource),
		// A message about a Redis level has no record, and release 0.1.0 ignores what stands in its place.
		publish:        wrap("ARGV[2] = ARGV[2] .. position", channel.PublishSource, "return {reply, position, witnesses()}"),
		leave:          wrap("witnesses(ARGV[1])", channel.LeaveSource, "return reply"),
		locateAndWrite: mark + channel.OpenSubscribers + "return server",
	}
}
