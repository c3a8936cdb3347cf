package redisnode_test

import (
	"context"
	"crypto/tls"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheMastersOfAClusterAreFoundOverTLSWithEitherCommand(t *testing.T) {
	t.Parallel()
	certificate := testenv.NewCertificate(t, "redis")
	cluster := testenv.StartCluster(testenv.OverTLS(t, certificate))
	dialer := &redisnode.Dialer{TLS: func() *tls.Config { return testenv.Trusting(certificate) }}
	named := func(address string) string { return "cache.test:" + testenv.Port(address) }
	numbered := func(address string) string { return strings.Replace(address, "cache.test", "127.0.0.1", 1) }
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		return dialer.Dial(ctx, network, numbered(address))
	}
	for _, rules := range [][2]string{{"+cluster|slots", "-cluster|shards"}, {"-cluster|slots", "+cluster|shards"}} {
		testenv.OK(t, cluster.Servers[0].Client(t).Do(t.Context(), "ACL", "SETUSER", "default", rules[0], rules[1]).Err())
		seeds := []string{named(testenv.FreeAddr(t)), named(cluster.Servers[0].Addr)}
		layout, err := redisnode.Node{Dial: dial}.ClusterSlots(seeds, true)(t.Context())
		testenv.OK(t, err)
		var masters []string
		for _, slots := range layout {
			masters = append(masters, numbered(slots.Nodes[0].Addr))
		}
		if !slices.Equal(slices.Sorted(slices.Values(masters)), slices.Sorted(slices.Values(cluster.Addrs()))) {
			t.Errorf("with %s: got %v, want %v", rules, masters, cluster.Addrs())
		}
	}
}
