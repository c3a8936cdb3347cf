package topology_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod/resp/native/topology"
	"github.com/cachetier/cachetier/test/testenv"
)

// view takes nodes as "id epoch slots...", of which the first is the one that answers. "id replica" is one.
func view(t *testing.T, nodes ...string) *topology.View {
	var text strings.Builder
	for i, node := range nodes {
		id, rest, _ := strings.Cut(node, " ")
		epoch, slots, _ := strings.Cut(rest, " ")
		flags := "master"
		if epoch == "replica" {
			flags, epoch = "slave", "0"
		}
		if i == 0 {
			flags = "myself," + flags
		}
		fmt.Fprintf(&text, "%s %[1]s:1@2 %s - 0 0 %s connected %s\n", id, flags, epoch, slots)
	}
	v, err := topology.Parse(text.String())
	testenv.OK(t, err)
	return v
}

func TestClaimsFollowWhatEachMasterSaysOfItself(t *testing.T) {
	const later = "later"
	for name, c := range map[string]struct {
		views []string
		want  string
	}{
		"a node that lags changes nothing": {[]string{"b 3 1-2,a 1 0,c 2 3", "c 2 3,a 1 0-1,b 1 2"}, "a[0] b[1 2] c[3]"},
		"the higher epoch has a slot":      {[]string{"a 1 0-1,b 2 2", "b 3 1-2,a 1 0"}, "a[0] b[1 2]"},
		"a move with no new epoch":         {[]string{"b 2 2,a 1 0-1", "a 1 0,b 2 1-2"}, "a[0] b[1 2]"},
		"a failover":                       {[]string{"a 1 0,b 2 1,r replica", "b 2 1,a 1,r 3 0"}, "r[0] b[1]"},
		"a master that has not heard": {
			[]string{"b 2 1,a 1,r 3 0", "a 1 0,b 2 1,r replica", "b 2 1,a 1,r 3 0"}, "r[0] b[1]",
		},
		"a master's first slot on its way": {[]string{"a 1 0-1 [1->-n],n 0,idle 0"}, "a[0 1] n[]"},
		"a new master is not yet known":    {[]string{"n 3 1,a 1 0,c 2 2", "c 2 2,a 1 0-1"}, "a[0] n[1] c[2]"},
		"a Cluster that was formed anew":   {[]string{"a 7 0,b 8 1", later, "x 1 0,y 2 1"}, "x[0] y[1]"},
	} {
		var claims topology.Claims
		now := time.Now()
		for _, nodes := range c.views {
			if nodes == later {
				now = now.Add(time.Minute)
			} else {
				claims.Observe(view(t, strings.Split(nodes, ",")...), now)
			}
		}
		var got []string
		for _, m := range claims.Masters() {
			got = append(got, m.ID+fmt.Sprint(slices.Collect(m.Slots.All())))
		}
		testenv.Equal(t, name, strings.Join(got, " "), c.want)
	}
}

func TestTheHomeSeldomChangesWhileARangeOfSlotsMoves(t *testing.T) {
	changes, home := 0, topology.NoHome
	for first := range 4000 {
		if now := view(t, fmt.Sprintf("a 1 %d-5460", first)).Masters[0].Home(); now != home {
			changes, home = changes+1, now
		}
	}
	testenv.Equal(t, fmt.Sprint(changes, " homes are few"), changes <= 4, true)
	testenv.Equal(t, "the home of all slots, which releases must agree on", view(t, "a 1 0-16383").Masters[0].Home(), 6226)
	testenv.Equal(t, "the home of a slot that is leaving", view(t, "a 1 7 [7->-b]").Masters[0].Home(), topology.NoHome)
}

func TestAddressesAreThoseThatTheClusterGivesItsClients(t *testing.T) {
	v, err := topology.Parse("a :1@2,a.example myself,master - 0 0 1 connected 0\n" +
		"b fd00::2:1@2,b.example,shard-id=x master - 0 0 2 connected\n")
	testenv.OK(t, err)
	for told, want := range map[string]string{":1": "seed:1 [fd00::2]:1", "a.example:1": "a.example:1 b.example:1"} {
		masters := v.ForClients([]redis.ClusterSlot{{Nodes: []redis.ClusterNode{{ID: "a", Addr: told}}}}, "seed:9").Masters
		testenv.Equal(t, "the addresses", masters[0].Address+" "+masters[1].Address, want)
	}
}

func TestAViewThatIsNoneIsAnError(t *testing.T) {
	for _, text := range []string{"", "a b c", "a :1 master - 0 0 1 connected", "a :1 master - 0 0 1 connected 16384"} {
		_, err := topology.Parse(text)
		testenv.Equal(t, fmt.Sprintf("an error for %q", text), err != nil, true)
	}
}
