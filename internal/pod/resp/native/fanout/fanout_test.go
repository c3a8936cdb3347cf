package fanout_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/resp/native/fanout"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestMGETKeepsASlotsKeysTogetherAndPutsTheValuesBackInOrder(t *testing.T) {
	args := bytes.Fields([]byte("MGET {a}1 b {a}2 c"))
	plan, _ := fanout.Of("mget", args, args[1:], &fanout.Cluster{})
	var parts []string
	for _, part := range plan.Parts {
		parts = append(parts, string(bytes.Join(part.Args, []byte(" "))))
	}
	testenv.Equal(t, "the parts", strings.Join(parts, ", "), "MGET {a}1 {a}2, GET b, GET c")
	var values []string
	for _, value := range plan.Join([]wire.Reply{
		wire.Array(wire.Word("1"), wire.Word("2")), wire.Word("b"), wire.Failure("WRONGTYPE it is a list"),
	}).Items {
		values = append(values, string(value.Kind)+string(value.Text))
	}
	testenv.Equal(t, "the values", strings.Join(values, " "), "$1 $b $2 _")
}

func TestAScanGoesThroughEveryShardAndStartsAgainWhenSlotsHaveMoved(t *testing.T) {
	cluster, cursor := &fanout.Cluster{Shards: 2, Digest: 7}, []byte("0")
	step := func(wantShard int, wantCursor, answer string) {
		t.Helper()
		plan, _ := fanout.Of("scan", [][]byte{[]byte("SCAN"), cursor}, nil, cluster)
		testenv.Equal(t, "the shard", plan.Parts[0].Shard, wantShard)
		testenv.Equal(t, "its cursor", string(plan.Parts[0].Args[1]), wantCursor)
		cursor = plan.Join([]wire.Reply{wire.Array(wire.Word(answer), wire.Array())}).Items[0].Text
	}
	step(0, "0", "5")
	step(0, "5", "0")
	step(1, "0", "9")
	cluster.Digest++
	step(0, "0", "0")
	step(1, "0", "0")
	testenv.Equal(t, "the last cursor", string(cursor), "0")
}

func TestAModulesCommandWithNoKeyIsRefused(t *testing.T) {
	_, refusal := fanout.Of("ft.search", bytes.Fields([]byte("FT.SEARCH index *")), nil, &fanout.Cluster{Shards: 3})
	testenv.Contains(t, string(refusal.Text), "one shard would answer for all")
}
