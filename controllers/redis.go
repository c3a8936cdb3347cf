package controllers

import (
	"cmp"
	"slices"
	"time"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/managed"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// +kubebuilder:rbac:groups=apps,resources=statefulsets,verbs=get;list;watch;create;patch;delete
// +kubebuilder:rbac:groups="",resources=pods,verbs=delete
// +kubebuilder:rbac:groups="",resources=pods/resize,verbs=patch
// +kubebuilder:rbac:groups="",resources=events,verbs=list

// routingDelay is how long after a pod's start its Service may not lead to it yet.
const routingDelay = 15 * time.Second

// applyRedis takes each managed server that this resource runs one step further.
func (p *round) applyRedis(servers []plan.Server, status *v1alpha1.Observed) error {
	var (
		groups   []v1alpha1.SentinelStatus
		clusters []v1alpha1.ClusterStatus
	)
	for _, server := range servers {
		if !p.declares(server) && !slices.Contains(p.Inherited, server.ID) {
			continue
		}
		decision, err := managed.Advance(p.Scope, p.redis, p.wanted(server))
		if err != nil {
			return err
		}
		p.ran[server.ID] = decision.Finding
		if decision.Sentinel != nil {
			groups = append(groups, *decision.Sentinel)
		}
		if decision.Cluster != nil {
			clusters = append(clusters, *decision.Cluster)
		}
	}
	status.Sentinel, status.Cluster = groups, clusters
	return nil
}

func (p *round) wanted(server plan.Server) managed.Wanted {
	return managed.Wanted{Server: server, Namespace: p.Key.Namespace, Platform: p.platform}
}

// managedLogin is what cache pods get. Its password is empty until the server has one.
func (p *round) managedLogin(server plan.Server) (credentials.Login, error) {
	data, err := p.SecretData(objects.RedisMountedName(server.ID))
	if data == nil && err == nil {
		data, err = p.SecretData(server.ID)
	}
	login := objects.RedisLoginOf(data)
	if server.TLS != nil && login.Cert == "" {
		return credentials.Login{}, err
	}
	// The certificate stays after TLS is turned off, for the pods that are still to be replaced.
	return credentials.Login{Password: login.Password, CA: login.Cert}, err
}

// server says how a Redis is doing, as far as the cluster knows.
func (p *round) server(s plan.Server) finding.Finding {
	if s.Managed == nil {
		return finding.Fine(reasonNoFailure, "no pod reports a failure of Redis %s", s)
	}
	if f, ran := p.ran[s.ID]; ran {
		return f
	}
	f, _ := managed.Describe(p.Scope, p.wanted(s))
	return f
}

// unreachable is for a managed Redis whose pod is ready, and which cache pods get no answer from.
func (p *round) unreachable(s plan.Server) finding.Finding {
	_, started := managed.Describe(p.Scope, p.wanted(s))
	due := cmp.Or(started, time.Now()).Add(routingDelay)
	if time.Now().Before(due) {
		p.AgainAt(due)
		return finding.Waiting("waiting for the cache pods to reach Redis %s", s)
	}
	return finding.Wrong(report.ReasonUnreachable,
		"Redis %s does not answer. If it hangs, it is restarted within a minute; "+
			"if this lasts, check the namespace's network policies", s)
}
