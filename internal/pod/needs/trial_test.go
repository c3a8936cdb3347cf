package needs_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/internal/pod/needs"
	"github.com/cachetier/cachetier/internal/pod/redisclient"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/test/testenv"
)

// try runs the trial of a tier with one Redis level and a channel.
func try(t *testing.T, mode v1alpha1.RedisMode, prefix string, addresses ...string) needs.Findings {
	server := plan.Server{ID: "redis", ExternalRedis: v1alpha1.ExternalRedis{Mode: mode, Addresses: addresses}}
	trial := needs.Trial{
		Plan: &plan.Plan{
			Levels:  []plan.Level{{Redis: &plan.Redis{Server: server, Prefix: prefix}}},
			Channel: &plan.Channel{Server: server, Name: prefix + "#channel"},
		},
		Route: redisclient.RouteTo(server, func() credentials.Login { return credentials.Login{} }), Thorough: true,
	}
	return trial.Run(t.Context())
}

func unmet(found needs.Findings, weights ...needs.Weight) string {
	var messages []string
	for _, failure := range found.Unmet(weights...) {
		messages = append(messages, failure.Message)
	}
	return strings.Join(messages, "\n")
}

var everyWeight = []needs.Weight{needs.Essential, needs.Important, needs.Optional}

func TestATrialTriesEveryNeedAndChangesNothing(t *testing.T) {
	server := testenv.StartRedis(t)
	found := try(t, v1alpha1.Standalone, "p", server.Addr)
	testenv.Equal(t, "the unmet needs", unmet(found, everyWeight...), "")
	isUntried := func(f needs.Finding) bool { return !f.Tried }
	testenv.Equal(t, "a need was not tried", slices.ContainsFunc(found, isUntried), false)
	testenv.Contains(t, server.Client(t).Info(t.Context()).Val(), "rdb_changes_since_last_save:0\r")
}

func TestALackIsWeighedByWhatTheTierLoses(t *testing.T) {
	for _, c := range []struct {
		rules  string
		weight needs.Weight
		cure   string
	}{
		{"~* +@all -unlink", needs.Essential, "+unlink"},
		{"~* +@all -scan", needs.Important, "+scan"},
		{"~* +@all -time", needs.Optional, "+time"},
		{`~*#* +@all`, needs.Essential, `~p\[1\]:*`},
	} {
		server := testenv.StartRedis(t, strings.Fields("--user default on nopass &* "+c.rules)...)
		found := try(t, v1alpha1.Standalone, "p[1]", server.Addr)
		testenv.Contains(t, unmet(found, c.weight), "widen the user's ACL with "+c.cure)
		testenv.Equal(t, "the failures with "+c.rules, len(found.Unmet(everyWeight...)), 1)
	}
}

func TestASilentAddressStopsTheTrial(t *testing.T) {
	found := try(t, v1alpha1.Standalone, "p", testenv.FreeAddr(t))
	testenv.Equal(t, "stopped", found.Stopped(), true)
	testenv.Contains(t, unmet(found, needs.Essential), "does not answer")
}

func TestEachMasterOfAClusterIsTriedAndOneSeedIsEnough(t *testing.T) {
	cluster, spare := testenv.StartCluster(t), testenv.FreeAddr(t)
	testenv.OK(t, cluster.Servers[2].Client(t).ACLSetUser(t.Context(), "default", "-unlink").Err())
	found := try(t, v1alpha1.Cluster, "p", spare, cluster.Addrs()[0])
	testenv.Equal(t, "the essential lack", unmet(found, needs.Essential),
		"denies UNLINK in Lua; widen the user's ACL with +unlink")
	testenv.Contains(t, unmet(found, needs.Optional), "has a spare address, "+spare)
	testenv.Contains(t, unmet(try(t, v1alpha1.Standalone, "p", cluster.Addrs()[0]), needs.Essential),
		"set external.mode to Cluster")
}
