package recipes

import (
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheFirstCommandsOfTheKeyAPIAndOfRedisClients(t *testing.T) {
	r := podtest.Start(t, podtest.Alone)
	example := manual.Read(t, "docs/connecting.md").Block(t, "sh", "curl")
	script := manual.Replace(t, example,
		"localhost:8081", r.Addrs.API, "curl", "curl -s", "redis-cli", "redis-cli -p "+testenv.Port(r.Addrs.RESP))
	out, err := run(t, []string{"TOKEN=" + testenv.Token, "REDISCLI_AUTH=" + testenv.Token}, "sh", "-ec", script)
	testenv.Equal(t, "the output", out, "helloOK\n")
	testenv.OK(t, err)
}
