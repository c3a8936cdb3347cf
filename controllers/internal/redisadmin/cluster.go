package redisadmin

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
)

// Node is what a server says of its part in a Cluster.
type Node struct {
	rediscluster.Topology
	// CanMigrate is set if it moves slots atomically, as Redis 8.4 and Valkey 9 do.
	CanMigrate bool
	// Migration is the one that it has under way, or else its last.
	Migration Migration
}

// Migration is a move of slots from one master to another.
type Migration struct {
	IsActive bool
	// Retries counts how often Redis has begun it again by itself.
	Retries int64
	// Failure is empty for one that succeeded. Ended is zero while it is active.
	Failure string
	Ended   time.Time
}

// Node asks for the migration first. So if that has ended, the topology has its result.
func (s *Server) Node(ctx context.Context, info Info) (n Node, err error) {
	list := []any{"cluster", "migration", "status", "all"}
	if info.IsValkey {
		list = []any{"cluster", "getslotmigrations"}
	}
	all, err := s.client.Do(ctx, list...).Slice()
	if n.CanMigrate = err == nil; err != nil && !strings.Contains(strings.ToLower(err.Error()), "unknown subcommand") {
		return n, err
	}
	for _, reply := range all {
		m := migrationIn(reply)
		if !n.Migration.IsActive && (m.IsActive || m.Ended.After(n.Migration.Ended)) {
			n.Migration = m
		}
	}
	n.Topology, err = rediscluster.Ask(ctx, s.client)
	return n, err
}

// migrationIn reads the names and values of either program. Redis repeats one that failed, and Valkey does not.
func migrationIn(reply any) Migration {
	pairs, _ := reply.([]any)
	fields := redisnode.Info{}
	for i := 1; i < len(pairs); i += 2 {
		fields[fmt.Sprint(pairs[i-1])] = fmt.Sprint(pairs[i])
	}
	m := Migration{Retries: fields.Number("retries"), Failure: cmp.Or(fields["last_error"], fields["message"])}
	_, isValkey := fields["last_update_time"]
	m.Ended = time.UnixMilli(fields.Number("end_time"))
	if isValkey {
		m.Ended = time.Unix(fields.Number("last_update_time"), 0)
	}
	switch state := fields["state"]; {
	case state == "completed" || state == "success":
		m.Failure = ""
	case strings.HasPrefix(state, "cancel") || state == "failed" && (isValkey || fields["operation"] != "import"):
		m.Failure = cmp.Or(m.Failure, state)
	default:
		m.IsActive, m.Ended = true, time.Time{}
	}
	return m
}

// Meet introduces the node to those at some addresses.
func (s *Server) Meet(ctx context.Context, hosts []string) error {
	return rediscluster.Meet(ctx, s.client, hosts)
}

// Forget has the node drop another, which it may have done already.
func (s *Server) Forget(ctx context.Context, id string) error {
	if err := s.client.ClusterForget(ctx, id).Err(); err != nil && !strings.Contains(err.Error(), "Unknown node") {
		return err
	}
	return nil
}

// Claim gives a master slots that no node serves, in place of the lost nodes that had them. It is one
// transaction, so that the others hear of the slots only with the epoch that makes them count.
func (s *Server) Claim(ctx context.Context, slots rediscluster.Slots, lost []string) error {
	var claim *redis.Cmd
	_, _ = s.client.TxPipelined(ctx, func(pipe redis.Pipeliner) error { // a lost node may be unknown here
		for _, id := range lost {
			pipe.ClusterForget(ctx, id)
		}
		pipe.Do(ctx, "cluster", "bumpepoch")
		claim = pipe.Do(ctx, withRanges(slots, "cluster", "addslotsrange")...)
		return nil
	})
	return claim.Err()
}

// CopyFunctions gives the server the libraries of another. Valkey moves none along with slots.
func (s *Server) CopyFunctions(ctx context.Context, source *Server) error {
	dump, err := source.client.FunctionDump(ctx).Result()
	if err != nil {
		return err
	}
	return s.client.Do(ctx, "function", "restore", dump, "replace").Err()
}

// Import begins to move slots here. The source serves them until this server has their last write.
func (s *Server) Import(ctx context.Context, source *Server, slots rediscluster.Slots) error {
	info, err := s.Info(ctx)
	if err != nil {
		return err
	} else if !info.IsValkey {
		return s.client.Do(ctx, withRanges(slots, "cluster", "migration", "import")...).Err()
	}
	id, err := s.client.ClusterMyID(ctx).Result()
	if err != nil {
		return err
	}
	return source.client.Do(ctx, append(withRanges(slots, "cluster", "migrateslots", "slotsrange"), "node", id)...).Err()
}

// CancelImport stops a migration that Redis would repeat for ever.
func (s *Server) CancelImport(ctx context.Context) error {
	return s.client.Do(ctx, "cluster", "migration", "cancel", "all").Err()
}

// FailOver has a replica change places with its master. If that is lost, it needs neither that one nor a vote.
func (s *Server) FailOver(ctx context.Context, masterIsLost bool) error {
	if masterIsLost {
		return s.client.Do(ctx, "cluster", "failover", "takeover").Err()
	}
	return s.client.ClusterFailover(ctx).Err()
}

func withRanges(slots rediscluster.Slots, command ...any) []any {
	for _, r := range slots.Ranges() {
		command = append(command, r[0], r[1])
	}
	return command
}
