//go:build linux

package member_test

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
	"github.com/cachetier/cachetier/test/testenv"
)

// firstKey is in a slot of shard 0.
const firstKey = "b"

// cluster is members of mode Cluster. The first member of the last shard stands in for the Service.
type cluster struct {
	*group
	hosts     []string
	processes []*testenv.Process
}

func newCluster(t *testing.T, shards int) *cluster {
	c := &cluster{group: newGroup(t), processes: make([]*testenv.Process, 2*shards)}
	c.Hosts = [sentinel.Members]string{}
	c.mount()
	for range c.processes {
		c.hosts = append(c.hosts, newHost())
	}
	return c
}

// startCluster returns once each shard's first member is its master and could fail over, and firstKey is set.
func startCluster(t *testing.T, shards int) *cluster {
	t.Parallel()
	c := newCluster(t, shards)
	for i := range c.processes {
		c.startAt(i, c.hosts[i])
	}
	first := 0
	for shard := range shards {
		last := first + rediscluster.Share(shard, shards) - 1
		testenv.Eventually(t, "Redis", func() bool { return c.admin(2*shard).Ping(ctx).Err() == nil })
		testenv.OK(t, c.admin(2*shard).ClusterAddSlotsRange(ctx, first, last).Err())
		first = last + 1
	}
	var masters []string
	for shard := range shards {
		masters = append(masters, c.hosts[2*shard])
	}
	for shard := range shards {
		testenv.OK(t, rediscluster.Meet(ctx, c.admin(2*shard), masters[:shard]))
	}
	for shard := range shards {
		c.await(2*shard+1, sentinel.Following)
	}
	master := c.client(0)
	testenv.Eventually(t, "a write", func() bool { return master.Set(ctx, firstKey, "v", 0).Err() == nil })
	testenv.Eventually(t, "the replica", func() bool { return master.Wait(ctx, 1, sentinel.CallTimeout).Val() == 1 })
	return c
}

func (c *cluster) startAt(member int, host string) {
	self, err := os.Executable()
	testenv.OK(c, err)
	c.hosts[member] = host
	c.processes[member] = testenv.NewProcess(c, self, "member", strconv.Itoa(member), host, c.dir, c.TempDir(),
		c.hosts[len(c.hosts)-2])
	c.processes[member].Start()
}

func (c *cluster) signal(signal syscall.Signal, members ...int) {
	for _, i := range members {
		testenv.OK(c, syscall.Kill(-c.processes[i].PID(), signal))
	}
}

func (c *cluster) kill(members ...int) {
	c.signal(syscall.SIGKILL, members...)
	for _, i := range members {
		c.processes[i].Kill()
	}
}

func (c *cluster) admin(member int) *redis.Client {
	client := c.Connect(c.hosts[member], plan.RedisTLSPort, sentinel.User)
	c.Cleanup(func() { _ = client.Close() })
	return client
}

func (c *cluster) client(member int) *redis.Client { return c.clientAt(c.hosts[member], c.Current) }

func (c *cluster) await(member int, role sentinel.Role) {
	c.Helper()
	testenv.Eventually(c, fmt.Sprint("member ", member, " to be ", role), func() bool {
		return c.statusAt(c.hosts[member]).Role == role
	})
}

// awaitKey waits out the moment for which a new master may still find the Cluster down.
func (c *cluster) awaitKey(member int) {
	c.Helper()
	client := c.client(member)
	testenv.Eventually(c, "the key", func() bool { return client.Get(ctx, firstKey).Val() == "v" })
}

func TestAClusterMasterThatRestartsEmptyDoesNotWipeItsReplica(t *testing.T) {
	c := startCluster(t, 3)
	_ = c.client(0).ShutdownNoSave(ctx) // it ends with no reply
	c.await(1, sentinel.Serving)
	c.await(0, sentinel.Following)
	c.awaitKey(1)

	// With most masters gone, nobody could vote.
	c.kill(1, 2)
	c.startAt(1, newHost())
	c.startAt(2, c.hosts[2])
	c.await(0, sentinel.Serving)
	c.await(3, sentinel.Serving)
	c.awaitKey(0)
	testenv.Eventually(t, "the earlier runs to be forgotten", func() bool {
		return strings.Count(c.admin(4).ClusterNodes(ctx).Val(), "\n") == len(c.hosts)
	})
}

func TestAReplicaCopiesNoOtherShardThatIsGivenItsMastersAddress(t *testing.T) {
	c := startCluster(t, 3)
	testenv.OK(t, c.admin(1).ConfigSet(ctx, "cluster-replica-no-failover", "yes").Err())
	c.kill(0, 3)
	c.startAt(3, c.hosts[0])
	c.await(3, sentinel.Following)
	testenv.Eventually(t, "the replica to be refused", func() bool {
		refusals := c.admin(3).ACLLog(ctx, 1).Val()
		return len(refusals) > 0 && refusals[0].Username == "shard-0"
	})
	c.startAt(0, newHost())
	c.awaitKey(1)
}

func TestAClusterMasterThatIsAskedToStopHandsOverWithEveryWrite(t *testing.T) {
	c := startCluster(t, 3)
	const counter = "{" + firstKey + "}count"
	old := c.client(0)
	type ending struct {
		count int64
		err   error
	}
	testenv.OK(t, old.Incr(ctx, counter).Err())
	last := testenv.Concurrently(1, func(int) ending {
		for count := int64(1); ; count++ {
			if err := old.Incr(ctx, counter).Err(); err != nil {
				return ending{count, err}
			}
		}
	})
	testenv.OK(t, c.processes[0].Stop())
	count, err := c.client(1).Get(ctx, counter).Int64()
	testenv.OK(t, err)
	end := last()[0]
	testenv.Equal(t, "the count", count, end.count)
	testenv.Contains(t, end.err.Error(), "MOVED", c.hosts[1])
}

func TestReplicasTakeOverWhenHalfOfTheMastersFallSilent(t *testing.T) {
	c := startCluster(t, 4)
	c.signal(syscall.SIGSTOP, 0, 2)
	c.await(1, sentinel.Serving)
	c.await(3, sentinel.Serving)
	c.awaitKey(1)
	testenv.OK(t, c.client(1).Set(ctx, firstKey, "new", 0).Err())
	c.signal(syscall.SIGCONT, 0, 2)
	c.await(0, sentinel.Following)
	testenv.Equal(t, "the key", c.client(1).Get(ctx, firstKey).Val(), "new")
}

func TestAMasterWithNoReplicaPublishesOnItsShard(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	c.startAt(0, c.hosts[0])
	testenv.Eventually(t, "Redis", func() bool { return c.admin(0).Ping(ctx).Err() == nil })
	master := c.admin(0)
	testenv.OK(t, master.ClusterAddSlotsRange(ctx, 0, rediscluster.SlotCount-1).Err())
	testenv.Eventually(t, "a write", func() bool { return master.Set(ctx, firstKey, "v", 0).Err() == nil })
	testenv.OK(t, master.SPublish(ctx, "news", "").Err())
}

func TestANewNodeThatTheOthersDoNotKnowMeetsThemAgain(t *testing.T) {
	c := startCluster(t, 3)
	const added = 6
	c.hosts, c.processes = append(c.hosts, ""), append(c.processes, nil)
	c.startAt(added, newHost())
	var id string
	testenv.Eventually(t, "Redis", func() bool {
		id = c.admin(added).ClusterMyID(ctx).Val()
		return id != ""
	})
	awaitKnown := func(member int) {
		node := c.admin(member)
		testenv.Eventually(t, "the new node to be known", func() bool {
			return strings.Contains(node.ClusterNodes(ctx).Val(), id+" ")
		})
	}
	for member := range added {
		awaitKnown(member)
	}
	for member := range added {
		_ = c.admin(member).ClusterForget(ctx, id) // it may have heard that from another
	}
	awaitKnown(0)
}

func TestAReplicaThatGetsNoVotesTakesOver(t *testing.T) {
	c := startCluster(t, 3)
	testenv.OK(t, c.admin(1).ConfigSet(ctx, "cluster-replica-no-failover", "yes").Err())
	c.kill(0)
	c.awaitKey(1)
}
