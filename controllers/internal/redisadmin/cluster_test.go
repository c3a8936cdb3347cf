package redisadmin_test

import (
	"fmt"
	"testing"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
	"github.com/cachetier/cachetier/internal/tier/rediscluster"
	"github.com/cachetier/cachetier/test/testenv"
)

// key is in slot 3300.
const key = "b"

// startNodes returns two masters that know each other. The first has every slot, and key.
func startNodes(t *testing.T) (first, second pod) {
	t.Parallel()
	first, second = startNode(t), startNode(t)
	testenv.OK(t, first.Claim(ctx, rediscluster.AllSlots(), nil))
	testenv.OK(t, second.Meet(ctx, []string{first.host}))
	testenv.Eventually(t, "the nodes to meet", func() bool {
		return second.node(t).Node(first.node(t).Self.ID).HasSlots() && first.node(t).Knows(second.node(t).Self.ID) &&
			first.client.Set(ctx, key, "v", 0).Err() == nil && clusterIsUp(second)
	})
	return first, second
}

func clusterIsUp(p pod) bool {
	return redisnode.ParseInfo(p.client.ClusterInfo(ctx).Val())["cluster_state"] == "ok"
}

func startNode(t *testing.T) pod {
	p := start(t, "--cluster-enabled", "yes", "--cluster-require-full-coverage", "no", "--masterauth", "secret",
		"--dir", t.TempDir(), "--repl-diskless-sync-delay", "0")
	testenv.OK(t, p.client.ConfigSet(ctx, "cluster-announce-ip", p.host).Err())
	return p
}

func (p pod) node(t *testing.T) redisadmin.Node {
	info, err := p.Info(ctx)
	testenv.OK(t, err)
	node, err := p.Node(ctx, info)
	testenv.OK(t, err)
	return node
}

func TestSlotsAreClaimedOnlyInPlaceOfTheNodeThatIsSaidToBeLost(t *testing.T) {
	first, second := startNodes(t)
	lost := first.node(t).Self
	testenv.Contains(t, fmt.Sprint(second.Claim(ctx, lost.Slots, nil)), "busy")
	testenv.OK(t, second.Claim(ctx, lost.Slots, []string{rediscluster.NewID(0), lost.ID}))
	heir := second.node(t).Self
	testenv.Equal(t, "the slots", heir.Slots.Count(), rediscluster.SlotCount)
	testenv.Equal(t, "the epoch is later", heir.Epoch > lost.Epoch, true)
	testenv.OK(t, second.Forget(ctx, lost.ID))
}

func TestSlotsMoveWithTheirKeysAndFunctionsWhereTheServerCanMigrate(t *testing.T) {
	first, second := startNodes(t)
	const library = "#!lua name=l\nredis.register_function('f', function() return 7 end)"
	testenv.OK(t, first.client.FunctionLoad(ctx, library).Err())
	testenv.OK(t, second.CopyFunctions(ctx, first.Server))
	testenv.Equal(t, "the function's result", fmt.Sprint(second.client.FCall(ctx, "f", nil).Val()), "7")

	slots := rediscluster.SlotRange(0, 9).With(rediscluster.SlotRange(3000, 4000))
	err := second.Import(ctx, first.Server, slots)
	testenv.Equal(t, fmt.Sprint("the server says that it can, and answers ", err), second.node(t).CanMigrate, err == nil)
	if err != nil {
		return
	}
	testenv.Eventually(t, "the migration to end", func() bool {
		return !second.node(t).Migration.Ended.IsZero() && !first.node(t).Migration.Ended.IsZero()
	})
	testenv.Equal(t, "the failure", first.node(t).Migration.Failure+second.node(t).Migration.Failure, "")
	testenv.Equal(t, "the slots have moved", second.node(t).Self.Slots.Equal(slots), true)
	testenv.Equal(t, "the key", second.client.Get(ctx, key).Val(), "v")
}
