package member

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// server is one run of this member's Redis. It is closed to clients while the user default is off.
type server struct {
	*process
	client *redis.Client
	// answered is when Redis last did, and info is what it said.
	answered time.Time
	info     redisnode.Info
	// configured is the digest of the settings that it has.
	configured string
	// mayBeOpen is set from before it is opened until it is known to be closed.
	mayBeOpen, hasEntries bool
	// term is the epoch in which it serves or has served, or 0.
	term uint64
}

func (m *member) startServer(master int) error {
	// Priority 0 keeps the Sentinels from promoting a replica that has copied nothing yet.
	settings := fmt.Sprintf("masteruser %s\nreplica-announce-ip %s\nreplica-priority 0\n",
		sentinel.User, m.config.Hosts[m.Index])
	if master != m.Index {
		settings += fmt.Sprintf("replicaof %s %d\n", m.config.Hosts[master], plan.RedisTLSPort)
	}
	return m.startRedis(settings)
}

func (m *member) stopServer(why string) {
	if m.server != nil {
		m.stopRedis(why)
		m.publishStatus()
	}
}

// startRedis starts it closed and empty, with the settings of its mode.
func (m *supervisor) startRedis(ofMode string) error {
	g := m.config.Group
	settings := fmt.Sprintf("user default off resetpass ~* &* +@all\nuser %[1]s on >%[2]s ~* &* +@all\nmasterauth %[2]s\n"+
		"repl-diskless-sync yes\nrepl-diskless-sync-delay 0\nrepl-diskless-load on-empty-db\nrdb-del-sync-files yes\n"+
		// Without a backlog, a master changes its replication ID, and so voids its entries, at its next replica.
		"repl-backlog-ttl 0\nrepl-backlog-size %[3]d\nclient-output-buffer-limit replica %[4]d 0 0\n",
		sentinel.User, g.Password, max(m.MaxBytes/64, 1<<20), sentinel.ReplicaBuffer(m.MaxBytes))
	p, err := m.start("redis", plan.RedisTLSPort, settings+plan.CacheSettings+ofMode, m.Args...)
	if err == nil {
		m.server = &server{process: p, client: g.Connect(m.local(), plan.RedisTLSPort, sentinel.User), answered: p.started}
	}
	return err
}

func (m *supervisor) stopRedis(why string) {
	if m.server != nil {
		m.Log.Info("stopping Redis", "reason", why)
		m.server.kill()
		_ = m.server.client.Close()
		m.server = nil
	}
}

// refresh reads the server's state, and gives it the settings that it lacks.
func (s *server) refresh(ctx context.Context, config sentinel.Config, maxBytes int64) error {
	text, err := s.client.Info(ctx, "replication").Result()
	if err != nil {
		return err
	}
	s.answered, s.info = time.Now(), redisnode.ParseInfo(text)
	if s.configured == config.Digest() {
		return nil
	}
	port, rules := 0, []any{"acl", "setuser", "default", "resetpass"}
	if config.Plain {
		port = plan.RESPPort
	}
	for _, password := range []string{config.Current, config.Next, config.Previous} {
		if password != "" {
			rules = append(rules, ">"+password)
		}
	}
	_, err = s.client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		pipe.Do(ctx, rules...)
		pipe.ConfigSet(ctx, "port", strconv.Itoa(port))
		pipe.ConfigSet(ctx, "maxmemory", strconv.FormatInt(min(config.MaxBytes, maxBytes), 10))
		return nil
	})
	if err == nil {
		s.configured = config.Digest()
	}
	return err
}

func (s *server) isReplica() bool { return s.info["role"] == "slave" }

func (s *server) isLinked() bool { return s.info["master_link_status"] == "up" }

func (s *server) unlinkedFor() time.Duration {
	return time.Duration(s.info.Number("master_link_down_since_seconds")) * time.Second
}

func (s *server) role(v view) sentinel.Role {
	switch {
	case s.info == nil || time.Since(s.answered) > sentinel.DownAfter:
		return sentinel.Stopped
	case s.mayBeOpen:
		return sentinel.Serving
	case !s.isReplica():
		return sentinel.Closed
	case s.isLinked() && s.hasEntries && v.hasReplica:
		return sentinel.Following
	default:
		return sentinel.Copying
	}
}

func (s *server) open(ctx context.Context, epoch uint64) error {
	s.mayBeOpen, s.hasEntries, s.term = true, true, epoch
	err := s.client.Do(ctx, "acl", "setuser", "default", "on").Err()
	if err != nil {
		_ = s.close(ctx) // so that the next step opens it again
	}
	return err
}

// close drops every client. The Sentinels connect again, and replication goes on.
func (s *server) close(ctx context.Context) error {
	if !s.mayBeOpen {
		return nil
	}
	_, err := s.client.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
		pipe.Do(ctx, "acl", "setuser", "default", "off")
		pipe.ClientKillByFilter(ctx, "type", "normal")
		pipe.ClientKillByFilter(ctx, "type", "pubsub")
		return nil
	})
	s.mayBeOpen = err != nil
	return err
}

// awaitReplica reports whether the replica has every write. WAIT counts only from the connection's own last one.
func (s *server) awaitReplica(ctx context.Context, within time.Duration) bool {
	pipe := s.client.Pipeline()
	pipe.Publish(ctx, "cachetier#handover", "")
	replicas := pipe.Do(ctx, "wait", 1, within.Milliseconds())
	_, err := pipe.Exec(ctx)
	count, _ := replicas.Int()
	return err == nil && count > 0
}
