package testenv_test

import (
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestAClusterKeepsAKeyThroughMigrationsAndAFailover(t *testing.T) {
	secure := testenv.OverTLS(t, testenv.NewCertificate(t, "redis"))
	ctx, c := t.Context(), testenv.StartClusterWithReplicas(secure, "--requirepass", "secret")
	key := c.KeyOn(t, 1, "k")
	testenv.OK(t, c.Client(t).Set(ctx, key, "v", 0).Err())

	migration := c.BeginMigration(t, key)
	migration.Move(t, key)
	redirect := c.ClientOf(t, c.Servers[1]).Get(ctx, key).Err()
	testenv.Equal(t, "the old master's answer", strings.Fields(redirect.Error())[0], "ASK")
	migration.Finish(t)
	testenv.Equal(t, "the shard after one move", c.ShardOf(t, key), 2)
	t.Log("atomic:", c.MigrateAtomically(t, key))
	testenv.Equal(t, "the shard after two", c.ShardOf(t, key), 0)

	c.AwaitCopy(t, 0)
	c.Failover(t, 0)
	c.Rejoin(t, 0)
	testenv.Equal(t, "the value", c.ClientOf(t, c.Servers[0]).Get(ctx, key).Val(), "v")
}
