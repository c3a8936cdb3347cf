package copies

import (
	"math"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const (
	// A hash of up to fewFields is always searched for a lifetime. Larger ones share fieldsPerSecond.
	fewFields, fieldsPerSecond = 128, 20_000
)

// fields are those of a hash that a reply depends on, on a server where they can have lifetimes of their own.
type fields struct {
	key string
	// named is nil for all of them.
	named []string
	// countsOnly is set for a read that costs Redis nothing, however large the hash is.
	countsOnly bool
}

func fieldsOf(cmd *upstream.Command, args [][]byte) *fields {
	if !cmd.FieldsExpire || len(args) < 2 {
		return nil
	}
	f := &fields{key: string(args[1]), countsOnly: cmd.Name == "hlen"}
	if cmd.Name == "hget" || cmd.Name == "hmget" || cmd.Name == "hexists" || cmd.Name == "hstrlen" {
		for _, name := range args[2:] {
			f.named = append(f.named, string(name))
		}
	}
	return f
}

// soonestField takes the database, and the most fields to search. It returns how many it has searched and then
// their lifetimes, of which the shortest is enough, or nothing for a hash with more. Redis has no command for that,
// but INFO shows at no cost whether any hash in the database has a field that expires.
const soonestField = `
local info = redis.pcall('INFO', 'keyspace')
local db = type(info) == 'string' and string.match(info, '\ndb' .. ARGV[1] .. ':[^\r]*') or ''
if string.find(db, ',subexpiry=0') or string.find(db, ',keys_with_volatile_items=0') then return {0} end
if redis.call('HLEN', KEYS[1]) > tonumber(ARGV[2]) then return false end
local names, soonest = redis.call('HKEYS', KEYS[1]), nil
for first = 1, #names, 1000 do
  local last = math.min(first + 999, #names)
  for _, left in ipairs(redis.call('HPTTL', KEYS[1], 'FIELDS', last - first + 1, unpack(names, first, last))) do
    if left >= 0 and (not soonest or left < soonest) then soonest = left end
  end
end
return {#names, soonest}`

// askFieldLifetimes goes ahead of the read. If a lifetime changes in between, Redis announces that.
func (l *loading) askFieldLifetimes(questions [][]byte, f *fields) [][]byte {
	if f == nil {
		return questions
	}
	if f.named != nil {
		command := append([]string{"HPTTL", f.key, "FIELDS", strconv.Itoa(len(f.named))}, f.named...)
		return append(questions, wire.AppendCommand(nil, command))
	}
	most := fewFields
	if !f.countsOnly {
		most = max(most, int(l.searches.Tokens()))
	}
	return append(questions,
		wire.AppendWords(nil, "EVAL_RO", soonestField, "1", f.key, strconv.Itoa(l.state.DB), strconv.Itoa(most)))
}

func (l *loading) limitToFields(load *cachecore.Load[Copy], f *fields, reply wire.Reply) {
	lifetimes := reply.Items
	if f.named == nil && len(lifetimes) > 0 {
		if searched := int(lifetimes[0].Number); searched > fewFields {
			l.searches.ReserveN(time.Now(), searched)
		}
		lifetimes = lifetimes[1:]
	}
	load.NoStore = load.NoStore || reply.Kind != '*'
	for _, left := range lifetimes {
		shorten(load, left.Number)
	}
}

// shorten takes a reply to PTTL, which is negative for no lifetime.
func shorten(load *cachecore.Load[Copy], milliseconds int64) {
	left := max(time.Duration(min(milliseconds, math.MaxInt64/int64(2*time.Millisecond)))*time.Millisecond, 1)
	if milliseconds >= 0 && (load.Lifetime == 0 || left < load.Lifetime) {
		load.Lifetime = left
	}
}
