package redisclient_test

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/internal/pod/redisclient"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
	"github.com/cachetier/cachetier/test/testenv"
)

func poolOf(t *testing.T, external v1alpha1.ExternalRedis, login *credentials.Login) redis.UniversalClient {
	pool := redisclient.RouteTo(plan.Server{ExternalRedis: external}, func() credentials.Login { return *login }).Pool()
	t.Cleanup(func() { _ = pool.Close() })
	return pool
}

func TestANewConnectionHasTheLatestPasswordAndTheDatabase(t *testing.T) {
	server := testenv.StartRedis(t, "--user", "tier", "on", ">new", "~*", "+@all")
	login := &credentials.Login{Username: "tier", Password: "old"}
	pool := poolOf(t, v1alpha1.ExternalRedis{Addresses: []string{server.Addr}, DB: 3}, login)
	testenv.Equal(t, "the reason", redisclient.Classify(pool.Ping(t.Context()).Err()).Reason, report.ReasonAuthFailed)

	login.Password = "new"
	testenv.OK(t, pool.Set(t.Context(), "k", "v", 0).Err())
	testenv.Contains(t, server.Client(t).Info(t.Context(), "keyspace").Val(), "db3:keys=1")
}

func TestAPoolForAClusterReachesEveryShard(t *testing.T) {
	cluster := testenv.StartCluster(t)
	pool := poolOf(t, v1alpha1.ExternalRedis{Mode: v1alpha1.Cluster, Addresses: cluster.Addrs()[:1]}, &credentials.Login{})
	for shard, server := range cluster.Servers {
		testenv.OK(t, pool.Set(t.Context(), cluster.KeyOn(t, shard, "k"), "v", 0).Err())
		testenv.Equal(t, "the shard's keys", server.Client(t).DBSize(t.Context()).Val(), 1)
	}
}

func TestOnlyTheFirstAuthorityOfAnExternalRedisIsTrusted(t *testing.T) {
	right, wrong := testenv.NewCertificate(t, "right"), testenv.NewCertificate(t, "wrong")
	server := testenv.StartRedis(testenv.OverTLS(t, right))
	external := v1alpha1.ExternalRedis{Addresses: []string{server.Addr}, TLS: &v1alpha1.RedisTLS{}}
	login := &credentials.Login{CA: right.Cert}
	earlier := poolOf(t, external, login)
	login.CA = wrong.Cert
	testenv.OK(t, earlier.Ping(t.Context()).Err())
	failure := redisclient.Classify(poolOf(t, external, login).Ping(t.Context()).Err())
	testenv.Equal(t, "the reason", failure.Reason, report.ReasonTLSFailed)
}

func TestEachFailureGetsItsAdviceAndQuotesNoKey(t *testing.T) {
	const key = "secret-key"
	for _, c := range []struct{ settings, reason, advice string }{
		{"--requirepass p", report.ReasonAuthFailed, "set credentialsSecretRef"},
		{"--rename-command SET other", report.ReasonCommandMissing, "`cachetier check` names it"},
		{"--user default on nopass ~other +@all", report.ReasonDenied, "widen the user's ACL"},
		{"--maxmemory 1", report.ReasonRedisError, "raise its maxmemory"},
		{"--min-replicas-to-write 1", report.ReasonRedisError, "the error NOREPLICAS"},
		{"--replicaof 127.0.0.1 " + testenv.Port(testenv.FreeAddr(t)), report.ReasonRedisError, "use the master's address"},
	} {
		server := testenv.StartRedis(t, strings.Fields(c.settings)...)
		pool := poolOf(t, v1alpha1.ExternalRedis{Addresses: []string{server.Addr}}, &credentials.Login{})
		failure := redisclient.Classify(pool.Set(t.Context(), key, "v", 0).Err())
		testenv.Equal(t, "the reason with "+c.settings, failure.Reason, c.reason)
		testenv.Contains(t, failure.Message, c.advice)
		testenv.Equal(t, "the key is quoted", strings.Contains(failure.Message, key), false)
	}
	absent := poolOf(t, v1alpha1.ExternalRedis{Addresses: []string{testenv.FreeAddr(t)}}, &credentials.Login{})
	testenv.Equal(t, "the reason", redisclient.Classify(absent.Ping(t.Context()).Err()).Reason, report.ReasonUnreachable)
}
