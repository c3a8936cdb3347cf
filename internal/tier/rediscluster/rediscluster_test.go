package rediscluster_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheSharesOfAnyNumberOfShardsCoverEverySlotOnce(t *testing.T) {
	for shards := 1; shards <= rediscluster.MaxShards; shards++ {
		rest := rediscluster.AllSlots()
		for shard := range shards + 1 {
			share := rest.Lowest(rediscluster.Share(shard, shards))
			testenv.Equal(t, "the share", share.Count(), rediscluster.Share(shard, shards))
			rest = rest.Without(share)
		}
		testenv.Equal(t, "slots left", rest.Count(), 0)
	}
}

// line is one of CLUSTER NODES.
func line(member int, flags, link, slots string) string {
	return fmt.Sprintf("%s fd00::%d:6379@16379,,tls-port=6380 %s - 0 1 7 %s %s\n",
		rediscluster.NewID(member), member, flags, link, slots)
}

func parse(t *testing.T, lines ...string) rediscluster.Topology {
	topology, err := rediscluster.Parse(strings.Join(lines, ""))
	testenv.OK(t, err)
	return topology
}

func TestANodeNamesItsMemberAddressAndSlots(t *testing.T) {
	topology := parse(t, line(17, "myself,master", "connected", "0-9 12 14-20 [21->-abc]"),
		line(17, "master,noaddr", "disconnected", ""), line(3, "handshake", "connected", ""))
	self := topology.Self
	testenv.Equal(t, "the node", fmt.Sprintln(self.Member, self.Shard(), self.Host, self.Epoch, self.Slots.Ranges()),
		"17 8 fd00::17 7 [[0 9] [12 12] [14 20]]\n")
	testenv.Equal(t, "the lowest", fmt.Sprint(self.Slots.Lowest(12).Ranges()), "[[0 9] [12 12] [14 14]]")
	testenv.Equal(t, "the others", len(topology.Others), 1)
	testenv.Equal(t, "the earlier run is replaced", topology.HasSuccessor(topology.Others[0]), true)
	_, err := rediscluster.Parse("nonsense")
	testenv.Contains(t, fmt.Sprint(err), "nonsense")
}

func TestOnlyTheLargerSideOfAPartitionSeesATie(t *testing.T) {
	// The even members are the masters, and member 1 is the one that looks.
	ties := map[string]bool{"02": true, "025": true, "0257": false, "0": false, "024": false, "": false}
	for failing, isTied := range ties {
		lines := []string{line(1, "myself,slave", "connected", "")}
		for _, member := range []int{0, 2, 3, 4, 5, 6, 7} {
			flags, slots := "slave", ""
			if member%2 == 0 {
				flags, slots = "master", fmt.Sprint(member)
			}
			if strings.Contains(failing, fmt.Sprint(member)) {
				flags += ",fail?"
			}
			lines = append(lines, line(member, flags, "connected", slots))
		}
		testenv.Equal(t, "a tie without the members "+failing, parse(t, lines...).IsTied(), isTied)
	}
}
