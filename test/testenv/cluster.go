package testenv

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Cluster is a Redis Cluster of three shards, which are numbered from 0. While one is down, the others serve.
type Cluster struct {
	// Servers has each shard's master, and Replicas has its replica, if there are any.
	Servers, Replicas []*Redis

	password string
	admins   map[*Redis]*redis.Client
}

// StartCluster starts three masters with the given settings, and returns once every slot is served.
// The setting --requirepass holds among the servers too, and OverTLS gives a Cluster that speaks only TLS.
func StartCluster(t T, settings ...string) *Cluster {
	t.Helper()
	ctx, c := context.Background(), &Cluster{admins: map[*Redis]*redis.Client{}}
	if i := slices.Index(settings, "--requirepass"); i >= 0 {
		c.password = settings[i+1]
	}
	for i, slots := range [][2]int{{0, 5460}, {5461, 10922}, {10923, 16383}} {
		server := c.startNode(t, settings)
		must(t, c.admins[server].ClusterAddSlotsRange(ctx, slots[0], slots[1]))
		must(t, c.admins[server].Do(ctx, "CLUSTER", "SET-CONFIG-EPOCH", i+1))
		c.introduce(t, server)
		c.Servers = append(c.Servers, server)
	}
	c.awaitAll(t, "the cluster to form", func(node *redis.Client) bool {
		info := node.ClusterInfo(ctx).Val()
		return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
	})
	return c
}

// StartClusterWithReplicas is StartCluster with a replica for each shard, and a node timeout of two seconds.
// It returns once a failover is possible.
func StartClusterWithReplicas(t T, settings ...string) *Cluster {
	t.Helper()
	settings = append([]string{"--cluster-node-timeout", "2000", "--cluster-replica-validity-factor", "0",
		"--cluster-allow-replica-migration", "no", "--repl-ping-replica-period", "1"}, settings...)
	c := StartCluster(t, settings...)
	for range c.Servers {
		replica := c.startNode(t, settings)
		c.introduce(t, replica)
		c.Replicas = append(c.Replicas, replica)
	}
	for shard, replica := range c.Replicas {
		Eventually(t, "a replica to know its master", func() bool {
			return c.admins[replica].ClusterReplicate(context.Background(), c.id(t, c.Servers[shard])).Err() == nil
		})
	}
	for shard := range c.Replicas {
		c.awaitReplica(t, shard)
	}
	return c
}

func (c *Cluster) startNode(t T, settings []string) *Redis {
	server := StartRedis(t, append([]string{"--cluster-enabled", "yes", "--cluster-require-full-coverage", "no",
		"--masterauth", c.password}, settings...)...)
	c.admins[server] = c.ClientOf(t, server)
	return server
}

func (c *Cluster) introduce(t T, server *Redis) {
	for _, other := range c.nodes() {
		must(t, c.admins[server].ClusterMeet(context.Background(), loopback, Port(other.Addr)))
	}
}

func (c *Cluster) nodes() []*Redis { return slices.Concat(c.Servers, c.Replicas) }

func (c *Cluster) id(t T, server *Redis) string {
	id := c.admins[server].ClusterMyID(context.Background())
	must(t, id)
	return id.Val()
}

// awaitAll waits until the condition holds on each node that runs.
func (c *Cluster) awaitAll(t T, what string, holds func(*redis.Client) bool) {
	t.Helper()
	for _, node := range c.nodes() {
		if node.command != nil {
			Eventually(t, what, func() bool { return holds(c.admins[node]) })
		}
	}
}

// awaitReplica returns when the shard's replica has synced, and all who might vote for it know whose it is.
func (c *Cluster) awaitReplica(t T, shard int) {
	t.Helper()
	ctx, replica := context.Background(), c.Replicas[shard]
	Eventually(t, "a replica to sync", func() bool {
		return strings.Contains(c.admins[replica].Info(ctx, "replication").Val(), "master_link_status:up")
	})
	masterID, replicaID := c.id(t, c.Servers[shard]), c.id(t, replica)
	c.awaitAll(t, "all nodes to know a replica", func(node *redis.Client) bool {
		lines, _ := node.Do(ctx, "CLUSTER", "REPLICAS", masterID).StringSlice() // it refuses an ID that it has yet to learn
		return slices.ContainsFunc(lines, func(line string) bool {
			return strings.HasPrefix(line, replicaID) && !hasFailed(line)
		})
	})
}

// Addrs is the address of each master.
func (c *Cluster) Addrs() []string {
	var addrs []string
	for _, server := range c.Servers {
		addrs = append(addrs, server.Addr)
	}
	return addrs
}

// Client returns a new client.
func (c *Cluster) Client(t T) *redis.ClusterClient {
	return closing(t, redis.NewClusterClient(c.ClientOptions()))
}

// ClientOptions are those of Client.
func (c *Cluster) ClientOptions() *redis.ClusterOptions {
	return &redis.ClusterOptions{
		Addrs: c.Addrs(), Password: c.password, TLSConfig: c.Servers[0].tls, ContextTimeoutEnabled: true,
	}
}

// ClientOf returns a new client of one node, which logs in and follows no redirect.
func (c *Cluster) ClientOf(t T, server *Redis) *redis.Client {
	return closing(t, redis.NewClient(&redis.Options{
		Addr: server.Addr, Password: c.password, TLSConfig: server.tls, ContextTimeoutEnabled: true, DialerRetries: 1,
	}))
}

// anyNode returns a client of a master that runs.
func (c *Cluster) anyNode() *redis.Client {
	return c.admins[c.Servers[slices.IndexFunc(c.Servers, func(r *Redis) bool { return r.command != nil })]]
}

// Slot is that of a key.
func (c *Cluster) Slot(t T, key string) int {
	t.Helper()
	slot := c.anyNode().ClusterKeySlot(context.Background(), key)
	must(t, slot)
	return int(slot.Val())
}

// ShardOf returns the shard that has the slot of a key. Its master is that element of Servers.
func (c *Cluster) ShardOf(t T, key string) int {
	t.Helper()
	owner := ownerOf(c.anyNode(), c.Slot(t, key))
	for i, node := range c.nodes() {
		if Port(node.Addr) == owner {
			return i % len(c.Servers)
		}
	}
	t.Fatalf("no shard has %q", key)
	return 0
}

// KeyOn returns the first of prefix0, prefix1 and so on that is on the shard.
func (c *Cluster) KeyOn(t T, shard int, prefix string) string {
	t.Helper()
	for i := range 1000 {
		if key := prefix + strconv.Itoa(i); c.ShardOf(t, key) == shard {
			return key
		}
	}
	t.Fatalf("shard %d has no key that starts with %q", shard, prefix)
	return ""
}

func slotsOf(node *redis.Client) []redis.ClusterSlot {
	return node.ClusterSlots(context.Background()).Val() //nolint:staticcheck // it has what is needed, and is shorter
}

// ownerOf returns the port of the master that has a slot, as one node sees it.
func ownerOf(node *redis.Client, slot int) string {
	for _, slots := range slotsOf(node) {
		if slots.Start <= slot && slot <= slots.End {
			return Port(slots.Nodes[0].Addr)
		}
	}
	return ""
}

// Failover kills a shard's master, and returns when its replica has taken over.
func (c *Cluster) Failover(t T, shard int) {
	t.Helper()
	c.Servers[shard].Kill()
	c.AwaitPromotion(t, shard)
}

// AwaitPromotion returns when all other nodes that run see the shard's replica as its master.
// The two then change places in Servers and Replicas.
func (c *Cluster) AwaitPromotion(t T, shard int) {
	t.Helper()
	ctx, port := context.Background(), Port(c.Replicas[shard].Addr)
	isPromoted := func(s redis.ClusterSlot) bool { return Port(s.Nodes[0].Addr) == port }
	c.awaitAll(t, "a replica to be promoted", func(node *redis.Client) bool {
		return node == c.admins[c.Servers[shard]] || strings.Contains(node.ClusterInfo(ctx).Val(), "cluster_state:ok") &&
			slices.ContainsFunc(slotsOf(node), isPromoted)
	})
	c.Servers[shard], c.Replicas[shard] = c.Replicas[shard], c.Servers[shard]
}

// Rejoin starts the master that Failover killed, and returns when it is a replica that could take over.
func (c *Cluster) Rejoin(t T, shard int) {
	t.Helper()
	c.Replicas[shard].Start()
	c.awaitReplica(t, shard)
}

// AwaitHealth returns when no node suspects another, and each replica could take over.
func (c *Cluster) AwaitHealth(t T) {
	t.Helper()
	ctx := context.Background()
	c.awaitAll(t, "the cluster to be in health", func(node *redis.Client) bool {
		return strings.Contains(node.ClusterInfo(ctx).Val(), "cluster_state:ok") && !hasFailed(node.ClusterNodes(ctx).Val())
	})
	for shard := range c.Replicas {
		c.awaitReplica(t, shard)
	}
}

// hasFailed takes lines of CLUSTER NODES.
func hasFailed(nodes string) bool {
	return strings.Contains(strings.ReplaceAll(nodes, "nofailover", ""), "fail")
}

// AwaitCopy returns when the shard's replica has all that its master had at the call.
func (c *Cluster) AwaitCopy(t T, shard int) {
	t.Helper()
	written := replicationOffset(c.admins[c.Servers[shard]])
	Eventually(t, "the replica to catch up", func() bool {
		return replicationOffset(c.admins[c.Replicas[shard]]) >= written
	})
}
