package managed_test

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"

	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/cachetier/cachetier/controllers/internal/managed"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/test/testenv"
)

var clusterFaults = flag.Int("cluster-faults", 6, "how many faults each change of a Cluster is tried with; 0 is all")

func inCluster(image string, shards int, more string) spec {
	return spec{settings: fmt.Sprintf("mode: Cluster, image: '%s', shards: %d, %s", image, shards, more)}
}

var three, four = inCluster(migratingImage, 3, ""), inCluster(migratingImage, 4, "")

func TestEveryChangeOfAClusterKeepsItsKeysWhateverHappensAtAnyStep(t *testing.T) {
	for name, c := range map[string]change{
		"more shards":       {from: three, to: four},
		"fewer shards":      {from: four, to: three},
		"image":             {from: three, to: inCluster("redis:9", 3, "")},
		"size":              {from: three, to: inCluster(migratingImage, 3, "maxSize: 1Gi")},
		"TLS":               {from: three, to: inCluster(migratingImage, 3, "tls: {}")},
		"password":          {from: spec{three.settings, "first"}, to: spec{three.settings, "second"}},
		"image, then shard": {from: inCluster("redis:7", 3, ""), to: four, isFinal: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c.keyspace, c.seed, c.faults = native, *seed, *clusterFaults
			runs, err := c.simulate(managed.Decide)
			testenv.OK(t, err)
			t.Log(runs, "runs")
		})
	}
}

func beginCluster(t *testing.T, from, to spec) *run {
	t.Helper()
	t.Parallel()
	r, err := change{keyspace: native, from: from, to: to, seed: *seed}.begin(managed.Decide, nil)
	testenv.OK(t, err)
	return r
}

// stopsWith runs for a minute.
func (r *run) stopsWith(t *testing.T, reason string, words ...string) {
	t.Helper()
	r.patience = 60
	err := r.settle()
	r.patience = 0
	testenv.Equal(t, fmt.Sprint(err, " is no loss"), errors.Is(err, errUnsettled), true)
	testenv.Equal(t, "the reason", r.last.Finding.Reason, reason)
	testenv.Contains(t, r.last.Finding.Message, words...)
}

func (r *run) endsWell(t *testing.T) {
	t.Helper()
	testenv.OK(t, r.settle())
	testenv.OK(t, r.check())
}

func TestAnOldRedisKeepsItsShardsAndSaysWhy(t *testing.T) {
	r := beginCluster(t, inCluster("redis:7", 4, ""), inCluster("redis:7", 4, ""))
	for _, shards := range []int{5, 3} {
		r.want(inCluster("redis:7", shards, ""))
		r.stopsWith(t, "ReshardingRefused", "keeps its 4 shards", "redis:7", "Redis 8.4 or Valkey 9")
		testenv.Equal(t, "the pods", len(r.pods), 8)
	}
	r.want(r.from)
	r.endsWell(t)
}

func TestAClusterThatEvictsNothingDoesNotShrinkBelowItsKeys(t *testing.T) {
	const full = "evictionPolicy: noeviction, maxSize: 160Mi"
	r := beginCluster(t, inCluster(migratingImage, 4, full), inCluster(migratingImage, 3, full))
	r.stopsWith(t, "ReshardingRefused", "do not fit in 3 shards")
	testenv.Equal(t, "migrations", r.shards.imports, 0)
}

func TestAMigrationThatFailsIsReportedAndRepeatedSlowly(t *testing.T) {
	r := beginCluster(t, three, four)
	r.shards.failsMigrations = true
	r.stopsWith(t, "ReshardingFailed", "the link broke")
	testenv.Equal(t, "migrations", r.shards.imports, 2)
	testenv.Equal(t, "slots left", r.last.Cluster.Migration.SlotsLeft, 4096)
	r.shards.failsMigrations = false
	r.endsWell(t)
}

func TestShardsThatLoseBothPodsStartEmptyAndTheOthersKeepTheirKeys(t *testing.T) {
	for _, members := range [][]int{{2, 3}, {0, 1, 4, 5}, {0, 1, 2, 3, 4, 5}} {
		t.Run(fmt.Sprint(members), func(t *testing.T) {
			same := inCluster("redis:7", 3, "")
			r := beginCluster(t, same, same)
			for _, member := range members {
				r.crash(plan.ShardMemberName(r.wanted.ID, member))
			}
			r.last = managed.Decision{}
			r.endsWell(t)
			testenv.Equal(t, "shards lost", (r.shards.lost.Count()+1)/5461, len(members)/2)
		})
	}
}

func TestAShardThatTheOperatorCannotReachIsLeftAlone(t *testing.T) {
	r := beginCluster(t, three, three)
	r.decide = func(s managed.State, w managed.Wanted) (managed.Decision, error) {
		for member := range plan.MemberServers {
			pods := s.Pods[plan.ShardMemberName(w.ID, member)]
			pods[0] = &managed.Pod{Pod: pods[0].Pod}
		}
		d, err := managed.Decide(s, w)
		testenv.Equal(t, "actions", len(d.Step), 0)
		return d, err
	}
	r.stopsWith(t, "Unreachable", "does not answer the operator")
}

func TestTheSimulationFindsADecideThatRemovesAShardWithSlots(t *testing.T) {
	r := beginCluster(t, four, three)
	r.decide = func(s managed.State, w managed.Wanted) (managed.Decision, error) {
		var d managed.Decision
		for _, member := range []int{6, 7} {
			if set := s.Sets[plan.ShardMemberName(w.ID, member)]; set != nil {
				d.Step = append(d.Step, managed.Remove{Object: set.Object})
			}
		}
		return d, nil
	}
	testenv.Contains(t, fmt.Sprint(r.settle()), "removed the only copy")
}

func TestAnImageThatDoesNotStartReachesOnePodOfAClusterAndCanBeMended(t *testing.T) {
	absent := inCluster(absentImage, 3, "")
	r := beginCluster(t, three, absent)
	r.stopsWith(t, "Progressing")
	stuck := slices.DeleteFunc(r.eachPod(), func(p *pod) bool { return p.member != nil })
	testenv.Equal(t, "pods that do not run", len(stuck), 1)
	r.want(three)
	r.endsWell(t)

	r, err := change{keyspace: native, from: absent}.begin(managed.Decide, nil)
	testenv.Equal(t, fmt.Sprint("a new one ends in ", err), errors.Is(err, errUnsettled), true)
	r.want(three)
	r.endsWell(t)
}

func TestTheNetworkPolicyOfAClusterCoversItsPodsAndAdmitsThemOnEveryPort(t *testing.T) {
	r := beginCluster(t, three, three)
	r.wanted.Managed.Restricted = true
	testenv.OK(t, r.settle())
	policy := stored[*networkingv1.NetworkPolicy](r.world, r.wanted.ID).Spec
	testenv.Equal(t, "ports that are named", len(policy.Ingress[0].Ports), 0)
	for _, p := range r.eachPod() {
		selects := func(selector *metav1.LabelSelector) bool {
			parsed, err := metav1.LabelSelectorAsSelector(selector)
			return err == nil && parsed.Matches(labels.Set(p.Labels))
		}
		admits := func(peer networkingv1.NetworkPolicyPeer) bool { return selects(peer.PodSelector) }
		testenv.Equal(t, p.Name+" is covered", selects(&policy.PodSelector), true)
		testenv.Equal(t, p.Name+" is admitted", slices.ContainsFunc(policy.Ingress[0].From, admits), true)
	}
}
