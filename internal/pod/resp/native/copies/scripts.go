package copies

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"slices"
	"strings"

	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

const maxKnownScripts = 10_000

// Scripts lets clients go on naming a script by its own digest, though Redis has it with an upstream.Guard.
type Scripts struct {
	// key is a hash in the channel's database, from which the other pods learn the digests of SCRIPT LOAD.
	key    string
	client redis.Cmdable
	known  *otter.Cache[string, script]
}

type script struct {
	// inRedis is the digest by which Redis knows it.
	inRedis string
	// original is set for a script with a guard, if every pod can find it by that digest.
	original     string
	needsNoGuard bool
}

func newScripts(key string, client redis.Cmdable) *Scripts {
	return &Scripts{key, client, otter.Must(&otter.Options[string, script]{MaximumSize: maxKnownScripts})}
}

// DigestOf returns the name by which Redis knows a script.
func DigestOf(source []byte) string {
	sum := sha1.Sum(source) // Redis's choice
	return hex.EncodeToString(sum[:])
}

// Guarded returns the command to send to Redis, so that no source gets there without the guard that it needs.
func (s *Scripts) Guarded(ctx context.Context, guard *upstream.Guard, name string, args [][]byte) [][]byte {
	last := len(args) - 1
	with := func(i int, arg []byte) [][]byte { return slices.Replace(slices.Clone(args), i, i+1, arg) }
	switch name {
	case "eval", "eval_ro":
		return with(1, s.eval(guard, args[1]))
	case "evalsha", "evalsha_ro":
		return with(1, s.inRedis(ctx, args[1]))
	case "script|load":
		return with(last, s.load(ctx, guard, args[last]))
	case "script|exists":
		args = slices.Clone(args)
		for i := 2; i <= last; i++ {
			args[i] = s.inRedis(ctx, args[i])
		}
	case "script|flush": // a digest that stays does no harm
		s.known.InvalidateAll()
		s.client.Del(ctx, s.key)
	case "function|load":
		if guard.IsNeeded(args[last]) {
			return with(last, guard.Library(args[last]))
		}
	}
	return args
}

// eval returns the source to send to Redis.
func (s *Scripts) eval(guard *upstream.Guard, source []byte) []byte {
	digest := DigestOf(source)
	before, _ := s.known.GetIfPresent(digest)
	if before.needsNoGuard {
		return source
	}
	now := script{inRedis: digest, needsNoGuard: !guard.IsNeeded(source)}
	if !now.needsNoGuard {
		source = guard.Script(source)
		now.inRedis = DigestOf(source)
	}
	if now != before {
		s.known.Set(digest, now)
	}
	return source
}

// load is eval for a script that a client may then run on any pod.
func (s *Scripts) load(ctx context.Context, guard *upstream.Guard, source []byte) []byte {
	guarded := s.eval(guard, source)
	if len(guarded) == len(source) {
		return source
	}
	original, inRedis := DigestOf(source), DigestOf(guarded)
	// Otherwise the client gets Redis's digest, which needs no pod to know it.
	if err := s.client.HSet(ctx, s.key, original, inRedis).Err(); err == nil {
		s.known.Set(inRedis, script{inRedis: inRedis, original: original})
	}
	return guarded
}

// Original returns the digest for a client, given Redis's reply to SCRIPT LOAD.
func (s *Scripts) Original(digest []byte) []byte {
	if known, _ := s.known.GetIfPresent(string(digest)); known.original != "" {
		return []byte(known.original)
	}
	return digest
}

// inRedis returns the digest to send to Redis. To leave one as it is cannot get past the guard, since
// no pod sends Redis a source that needs one.
func (s *Scripts) inRedis(ctx context.Context, digest []byte) []byte {
	if len(digest) != 2*sha1.Size {
		return digest
	}
	name := strings.ToLower(string(digest))
	if known, found := s.known.GetIfPresent(name); found {
		return []byte(known.inRedis)
	}
	pipe := s.client.Pipeline()
	shared, exists := pipe.HGet(ctx, s.key, name), pipe.ScriptExists(ctx, name)
	_, _ = pipe.Exec(ctx) // each command has its error
	_, cannotTell := errors.AsType[redis.Error](exists.Err())
	switch {
	case shared.Err() == nil:
		s.known.SetIfAbsent(name, script{inRedis: shared.Val()})
		return []byte(shared.Val())
	case cannotTell && !redis.HasErrorPrefix(exists.Err(), "BUSY") || len(exists.Val()) == 1 && exists.Val()[0]:
		s.known.SetIfAbsent(name, script{inRedis: name})
	}
	return digest
}
