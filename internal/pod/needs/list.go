package needs

import (
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// The manual's least ACLs are tested against these lists.

// list returns the needs of one master. scratch is the end of a key that does not exist, and starts with a hash tag
// of that master.
func (t *Trial) list(scratch string, is redisnode.Identity) []need {
	all := []need{command(Essential, "PING", "")}
	if t.Server.DB != 0 {
		all = append(all, database(t.Server.DB))
	}
	if t.Thorough && t.Server.Mode == v1alpha1.Cluster {
		all = append(all, command(Optional, "ASKING", "requests fail for a slot that is being moved"))
	}
	if t.Plan.Native && t.Server.Mode == v1alpha1.Cluster {
		all = append(all, command(Essential, "CLUSTER NODES", ""), command(Essential, "CLUSTER SLOTS", ""))
	}
	if t.Plan.Native {
		return append(all, t.ofNativeClients(scratch, is)...)
	}
	var subscriptions []need // they come last, since a subscribed connection takes no other command
	for _, level := range t.Plan.Levels {
		if r := level.Redis; r != nil && r.Server.ID == t.Server.ID {
			all = append(all, t.ofLevel(r, scratch)...)
			subscriptions = []need{command(Important, "SUBSCRIBE", lossOfWaking, r.Prefix+"#wake")}
		}
	}
	if c := t.Plan.Channel; c != nil && c.Server.ID == t.Server.ID {
		all = append(all, ofChannel(c, scratch)...)
		subscriptions = []need{command(Essential, "SUBSCRIBE", "", inbox(c.Name, scratch))}
	}
	return append(all, subscriptions...)
}

const (
	lossOfWaking = "a pod is not told when another pod's load has ended"
	lossOfTags   = "entries with tags, and invalidations by tag, fail"
)

func (t *Trial) ofLevel(level *plan.Redis, scratch string) []need {
	prefix := level.Prefix
	s := scripts{key: prefix + "#lease" + scratch}
	all := append(s.basics(level.Server),
		keys(pattern(prefix, ":*"), prefix+":"+scratch),
		keys(pattern(prefix, "#*"), s.key),
		keys(pattern(prefix, "#*"), prefix+"#outcome"+scratch),
		keys(pattern(prefix, "#*"), prefix+"#tags"),
		s.onKey(Essential, "GET", ""),
		s.onKey(Essential, "GETRANGE", "", "0", "1"),
		s.onKey(Essential, "SET", "", "", "XX"),
		s.onKey(Essential, "DEL", ""),
		s.onKey(Essential, "UNLINK", ""),
		s.onKey(Essential, "EXISTS", ""),
		s.onKey(Essential, "PTTL", ""),
		s.onKey(Important, "STRLEN", "reads of large values, and of several at once, fail"),
		s.onKey(Important, "PEXPIRE", "a lease cannot be renewed or waited for", "1"),
		s.asking(s.onKey(Important, "APPEND", "a pod cannot wait for another pod's load", "")),
		s.onKey(Important, "ZADD", lossOfTags, "XX", "0", "m"),
		s.onKey(Important, "ZREM", lossOfTags, "m"),
		s.onKey(Important, "ZSCORE", lossOfTags, "m"),
		s.onKey(Important, "ZCARD", lossOfTags),
		s.onKey(Important, "ZRANGE", lossOfTags, "0", "0"),
		s.onKey(Important, "ZREMRANGEBYRANK", "invalidations by tag fail once there are many tags", "0", "0"),
		s.call(Important, "PUBLISH", lossOfWaking, prefix+"#wake"+scratch, ""),
		s.channels(Important, pattern(prefix, "#*"), lossOfWaking, prefix+"#wake"),
		command(Important, "SCAN", "the tier cannot list its keys, or clear them all", "0", "COUNT", "1"),
	)
	if t.Thorough {
		all = append(all, writes(s.key))
	}
	return all
}

func ofChannel(c *plan.Channel, scratch string) []need {
	members := cachecore.ChannelOptions{Name: c.Name}.MembersKey()
	s := scripts{key: members + scratch}
	all := append(s.basics(c.Server),
		keys(pattern(c.Name, "#*"), members),
		s.onKey(Essential, "ZADD", "", "XX", "0", "m"),
		s.onKey(Essential, "ZCARD", ""),
		s.onKey(Essential, "ZRANGE", "", "0", "0"),
		s.onKey(Essential, "ZREMRANGEBYSCORE", "", "0", "0"),
		s.onKey(Essential, "PEXPIRE", "", "1"),
		s.onKey(Important, "ZREM", "a pod that stops cannot leave the channel", "m"),
		s.call(Essential, "PUBLISH", "", inbox(c.Name, scratch), ""),
		s.channels(Essential, pattern(c.Name, ""), "", c.Name),
		s.channels(Essential, pattern(c.Name, "#*"), "", inbox(c.Name, scratch)),
	)
	if isMarked(c.Server) && c.Server.Mode != v1alpha1.Cluster {
		all = append(all, s.onKey(Essential, "ZREM", "", "m"), s.onKey(Essential, "ZSCORE", "", "m"),
			command(Optional, "WAIT", "a failover voids the entries in Redis", "0", "1"))
	}
	return all
}

// inbox is named like that of a pod, and nobody listens there. On the channel itself, a message would invalidate,
// and a further subscriber would be taken for a pod.
func inbox(channel, scratch string) string { return channel + "#inbox" + scratch }

// isMarked is true where scripts must tell one master from the next.
func isMarked(server plan.Server) bool {
	return server.ServerMark || server.Mode != v1alpha1.Standalone
}

// basics are the needs of every script.
func (s scripts) basics(server plan.Server) []need {
	clock := s.call(Optional, "TIME", "scripts read the time from a key's expiry, which takes a few more commands")
	clock.instead = []need{
		s.onKey(Essential, "SET", "", "", "XX"), s.onKey(Essential, "PTTL", ""), s.onKey(Essential, "DEL", ""),
	}
	all := []need{
		command(Essential, "EVAL", "", "return 1", "1", s.key),
		command(Essential, "EVALSHA", "", strings.Repeat("0", 40), "1", s.key),
		clock,
	}
	if isMarked(server) {
		all = append(all, s.replicationID(server))
	}
	return all
}

// ofNativeClients has one command for each part of the least ACL that is there for the tier's clients.
// What the pod itself needs in that keyspace, package upstream knows.
func (t *Trial) ofNativeClients(scratch string, is redisnode.Identity) []need {
	if !t.Thorough {
		return nil
	}
	key := "cachetier#probe" + scratch
	of := func(weight Weight, name, grant string, args ...string) need {
		n := command(weight, name, "clients cannot use it", args...)
		if grant != "" {
			n.grant += ", or " + grant
		}
		return n
	}
	all := []need{
		writes(key),
		of(Important, "GET", "+@read", key),
		of(Important, "SET", "+@write", key, "", "XX"),
		of(Important, "DEL", "+@write", key),
		of(Optional, "BLPOP", "+@blocking", key, "-1"), // Redis refuses that timeout, once the ACL has allowed it
		of(Optional, "ECHO", "", ""),
		of(Optional, "TIME", ""),
		of(Optional, "CONFIG GET", "", "maxmemory"),
		of(Optional, "WAIT", "", "0", "1"),
		of(Optional, "SELECT", "", strconv.Itoa(int(t.Server.DB))),
	}
	if is.AtLeast(7, 2) {
		all = append(all, of(Optional, "WAITAOF", "", "0", "0", "1"))
	}
	// A write under a lease needs these too. MULTI comes last, since it would queue the rest.
	return append(all, of(Important, "WATCH", "+@transaction", key), of(Important, "EXEC", "+@transaction"),
		of(Important, "MULTI", "+@transaction"))
}

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

func pattern(text, end string) string { return globEscaper.Replace(text) + end }
