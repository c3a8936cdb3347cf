package recipes

import (
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestANearCacheBeforeAnExistingRedis(t *testing.T) {
	const password = "the-users-own"
	recipe, ctx := manual.Read(t, "docs/recipes/frameworks.md"), t.Context()
	server := testenv.StartRedis(t, "--requirepass", password)
	direct := redis.NewClient(&redis.Options{Addr: server.Addr, Password: password})
	t.Cleanup(func() { _ = direct.Close() })
	testenv.OK(t, direct.HSet(ctx, "user:7", "name", "Bob").Err())
	replicas := manual.StartTier(t, manual.Replace(t, recipe.Block(t, "yaml", "name: near-cache"),
		"redis.data:6379", server.Addr, "replace-with-your-password", password))

	try := manual.Replace(t, recipe.Block(t, "sh", "HGET"),
		"redis-cli", "redis-cli -p "+testenv.Port(replicas[0].Addrs.RESP))
	out, err := run(t, []string{"REDISCLI_AUTH=" + testenv.Token}, "sh", "-ec", try)
	testenv.Equal(t, "the output", out, "1\nAnn\nAnn\n1\n")
	testenv.OK(t, err)

	c := podtest.Login(t, replicas[1])
	testenv.Eventually(t, "a read that Redis does not see", func() bool {
		testenv.OK(t, direct.ConfigResetStat(ctx).Err())
		c.Expect("Bob", "HGET", "user:7", "name")
		stats, err := direct.Info(ctx, "commandstats").Result()
		testenv.OK(t, err)
		return !strings.Contains(stats, "cmdstat_hget:")
	})
	testenv.OK(t, direct.HSet(ctx, "user:7", "name", "Eve").Err())
	testenv.Eventually(t, "a direct write to be seen", func() bool {
		return strings.Contains(c.Do("HGET", "user:7", "name"), "Eve")
	})
	users, err := direct.Do(ctx, "ACL", "USERS").StringSlice()
	testenv.OK(t, err)
	testenv.Equal(t, "the users", strings.Join(users, " "), "default")
}
