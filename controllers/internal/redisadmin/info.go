package redisadmin

import (
	"context"
	"regexp"
	"time"

	"github.com/cachetier/cachetier/cachecore/redisnode"
)

// Info is what a server says of itself.
type Info struct {
	// RunID is new at each start.
	RunID  string
	Uptime time.Duration
	// Program is for example "Redis 7.2.11".
	Program  string
	IsValkey bool

	IsClosed, HasKeys, IsForking bool
	// MaxBytes is its maxmemory, Used is what counts against that, and Resident is what the kernel counts.
	MaxBytes, Used, Resident int64

	// History names a master's stream of writes, and its replicas have the same. Offset is the place in that.
	History string
	Offset  int64
	// CopiesSent counts the whole copies that it has begun to send.
	CopiesSent int64

	// Source is the host that a replica follows. It is empty for a master.
	Source              string
	IsLinked, IsLoading bool
	// HasCopy is set once a replica has loaded all entries. UnlinkedFor is how old those may be.
	HasCopy     bool
	UnlinkedFor time.Duration
}

// IsReplica is true of a server that may lack writes, and must not serve.
func (i Info) IsReplica() bool { return i.Source != "" }

// Fits allows for a full server under load being always a little over.
func (i Info) Fits(maxBytes int64) bool { return i.Used <= maxBytes+maxBytes/16+8<<20 }

// Info asks the server.
func (s *Server) Info(ctx context.Context) (Info, error) {
	text, err := s.client.Info(ctx).Result()
	fields := redisnode.ParseInfo(text)
	seconds := func(name string) time.Duration { return time.Duration(fields.Number(name)) * time.Second }
	id := fields.Identity()
	i := Info{
		RunID: id.RunID, Uptime: seconds("uptime_in_seconds"), Program: id.Program(), IsValkey: id.ValkeyVersion != "",
		IsClosed: fields.Number("tcp_port") == sidePort, IsForking: fields["rdb_bgsave_in_progress"] == "1",
		MaxBytes: fields.Number("maxmemory"), Resident: fields.Number("used_memory_rss"),
		Used:    fields.Number("used_memory") - fields.Number("mem_not_counted_for_evict"),
		History: fields["master_replid"], Offset: fields.Number("master_repl_offset"), CopiesSent: fields.Number("sync_full"),
		Source: fields["master_host"], IsLinked: fields["master_link_status"] == "up",
		IsLoading: fields["master_sync_in_progress"] == "1", UnlinkedFor: seconds("master_link_down_since_seconds"),
		HasKeys: hasKeys.MatchString(text),
	}
	i.HasCopy = i.IsReplica() && i.HasKeys && fields["loading"] != "1" && i.UnlinkedFor >= 0 // negative if never linked
	return i, err
}

var hasKeys = regexp.MustCompile(`(?m)^db\d+:keys=`)
