package fanout

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// standalone keeps a client that looks at INFO from taking the tier for a node of a Cluster.
var standalone = map[string]string{"redis_mode": "standalone", "server_mode": "standalone", "cluster_enabled": "0"}

// summed are the fields that say how much the whole Cluster holds and does.
var summed = strings.Fields(`used_memory used_memory_rss used_memory_dataset maxmemory blocked_clients expired_keys
	evicted_keys keyspace_hits keyspace_misses total_commands_processed instantaneous_ops_per_sec`)

var (
	infoField = regexp.MustCompile(`(?m)^(\w+):[^\r\n]*`)
	keyCount  = regexp.MustCompile(`\b(keys|expires)=(\d+)`)
)

// joinInfo is the first shard's that answers, with the sums of all that do.
func joinInfo(replies []wire.Reply) wire.Reply {
	answers := slices.DeleteFunc(slices.Clone(replies), hasFailed)
	if len(answers) == 0 {
		return replies[0]
	}
	sums := map[string]int64{}
	for _, answer := range answers {
		info := redisnode.ParseInfo(string(answer.Text))
		for _, name := range summed {
			sums[name] += info.Number(name)
		}
		for _, count := range keyCount.FindAllStringSubmatch(info["db0"], -1) {
			n, _ := strconv.ParseInt(count[2], 10, 64)
			sums[count[1]] += n
		}
	}
	joined := answers[0]
	joined.Text = infoField.ReplaceAllFunc(joined.Text, func(field []byte) []byte {
		name, _, _ := strings.Cut(string(field), ":")
		switch measured, isForPeople := strings.CutSuffix(name, "_human"); {
		case standalone[name] != "":
			return []byte(name + ":" + standalone[name])
		case name == "db0":
			return keyCount.ReplaceAllFunc(field, func(count []byte) []byte {
				kind, _, _ := strings.Cut(string(count), "=")
				return fmt.Appendf(nil, "%s=%d", kind, sums[kind])
			})
		case !slices.Contains(summed, measured):
			return field
		case isForPeople:
			return fmt.Appendf(nil, "%s:%.2fM", name, float64(sums[measured])/(1<<20))
		default:
			return fmt.Appendf(nil, "%s:%d", name, sums[name])
		}
	})
	return joined
}
