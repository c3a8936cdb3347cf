package upstream

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// Identity is one run of one Redis server, and what one login may do there.
type Identity struct {
	Commands Commands
	// ChannelDB has the channel's key. No database up to it is missing.
	ChannelDB int
	// Untracked, unless empty, is what the pod would need to hear of changes. It must then keep nothing.
	Untracked string
	// Guard is nil where Redis itself keeps a script from the commands that the tier refuses.
	Guard *Guard
	// ReadsAllKeys is false for a login that is limited to some.
	ReadsAllKeys bool
	// Touches is set if the pod may run TOUCH.
	Touches bool
	// LacksCommand is set if Commands is the built-in list.
	LacksCommand, LacksClientInfo bool

	// Its Role is noted only without INFO, where nothing else shows a failover.
	redisnode.Identity
	lacksInfo  bool
	login      login
	rights     rights
	needs      []Lack
	listsUsers bool
}

// connectionKind is the same for two identities if a connection that was made for one will do for the other.
func (id *Identity) connectionKind() string {
	return fmt.Sprintln(id.RunID, id.Role, id.login.name(), id.ChannelDB, id.Untracked == "")
}

type login struct{ user, password string }

func (who login) name() string { return cmp.Or(who.user, "default") }

// authenticate is not go-redis's, since a review repeats it on a link that is in use.
func (who login) authenticate(l *Link) error {
	_, err := l.Do("AUTH", who.name(), who.password)
	return err
}

func hasCode(err error, code string) bool {
	reply, _ := errors.AsType[wire.RedisError](err)
	return strings.HasPrefix(string(reply)+" ", code+" ")
}

// isRefusal is true of a command that the login may not run, or that the server does not offer. Unlike
// [redisnode.RefusalOf] it takes any ERR for that, as a service may answer to an option that it does not know.
func isRefusal(err error) bool {
	return hasCode(err, "NOPERM") || hasCode(err, "ERR") && !hasCode(err, "ERR max number of clients")
}

// UnsuitableError is a server that keyspace Native cannot use. Its text follows the word "Redis".
type UnsuitableError string

func (e UnsuitableError) Error() string { return string(e) }

// OldestVersion is the least that the keyspace runs on.
const OldestVersion = "7.0.0"

// describe prefers INFO, which alone has the run ID.
func (id *Identity) describe(l *Link, kind Kind) error {
	reply, err := l.Do("INFO", "server")
	id.Identity = redisnode.ParseInfo(string(reply.Text)).Identity()
	id.Version = cmp.Or(id.Version, redisnode.ForkedVersion)
	if id.lacksInfo = isRefusal(err); id.lacksInfo {
		id.Identity, err = hello(l)
		id.Version = cmp.Or(id.Version, OldestVersion)
	}
	switch {
	case err != nil:
		return err
	case id.Mode == "cluster" && kind == Single:
		return UnsuitableError("is a Cluster; set external.mode to Cluster")
	case id.Mode == "sentinel":
		return UnsuitableError("is a Sentinel; set mode: Sentinel and masterName, or use the master's address")
	case !id.AtLeast(7, 0):
		return UnsuitableError(fmt.Sprintf("has version %s, and keyspace Native needs 7 or later", id.Version))
	default:
		return nil
	}
}

func hello(l *Link) (redisnode.Identity, error) {
	reply, err := l.Do("HELLO", "2")
	if isRefusal(err) {
		err = nil
	}
	words := make([]string, len(reply.Items))
	for i, item := range reply.Items {
		words[i] = string(item.Text)
	}
	return redisnode.IdentityInHello(words), err
}
