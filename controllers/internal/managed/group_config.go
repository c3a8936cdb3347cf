package managed

import (
	"cmp"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

const (
	reasonAddressLost = "AddressLost"
	// addressAnnotation is on a member's set, for when its Service and the group's Secret are both deleted.
	addressAnnotation = "cachetier.dev/address"
	// passwordOverlap is longer than a kubelet takes to give a cache pod the new password unasked.
	passwordOverlap = 2 * time.Minute
	refreshInterval = 2 * time.Second
)

// configure keeps all of a group but its sets, and returns the config that its members are to have.
// That lacks a host until each member's Service has been given an address.
func configure(g group, d *Decision, isStandby bool) sentinel.Config {
	config := g.memberConfig(groupOf(g), g.listeners())
	config.Standby = isStandby
	refreshMembers(g.view, d, g.members[:], config)
	for i, host := range config.Hosts {
		keepMemberService(g, d, i, host)
	}
	if !slices.Contains(config.Hosts[:], "") {
		d.keep(objects.GroupSecret(g.Namespace, g.Server, config, g.login.Key), objects.GroupBudget(g.Namespace, g.Server))
	}
	return config
}

// memberConfig has the passwords that are in use, or about to be.
func (v *view) memberConfig(fixed sentinel.Group, listeners objects.Listeners) sentinel.Config {
	config := sentinel.Config{
		Group: fixed, Current: v.login.Password, Plain: listeners.Plain, MaxBytes: v.Managed.MaxBytes,
	}
	if v.wantedPassword() != config.Current {
		config.Next = v.wantedPassword()
	}
	if v.mounted.Current != config.Current && v.mounted.Current != "" {
		config.Previous, config.PreviousUntil = v.mounted.Current, v.Now.Add(passwordOverlap).UTC()
	} else if v.Now.Before(v.mounted.PreviousUntil) {
		config.Previous, config.PreviousUntil = v.mounted.Previous, v.mounted.PreviousUntil
	}
	return config
}

func (v *view) membersLogin() sentinel.Group {
	return sentinel.Group{
		Name: v.ID, Password: v.login.Members, Cert: v.login.Cert, ServerName: plan.Host(v.Namespace, v.ID),
	}
}

// groupOf keeps the addresses of members that may have entries, since all of them restart when one changes.
func groupOf(g group) sentinel.Group {
	fixed := g.membersLogin()
	for i, m := range g.members {
		if g.mayHaveEntries() || g.members[0].pod.hasRecord() {
			fixed.Hosts[i] = g.mounted.Hosts[i]
			if m.set != nil {
				fixed.Hosts[i] = cmp.Or(fixed.Hosts[i], m.set.GetAnnotations()[addressAnnotation])
			}
		}
		if service := g.Services[m.name]; service != nil {
			fixed.Hosts[i] = cmp.Or(fixed.Hosts[i], service.Spec.ClusterIP)
		}
	}
	return fixed
}

func keepMemberService(g group, d *Decision, member int, host string) {
	service := objects.MemberService(g.Namespace, g.Server, member)
	existing := g.Services[service.Name]
	if host == "" || existing != nil && existing.Spec.ClusterIP == host {
		d.keep(service)
		return
	}
	var step []Action
	if existing != nil {
		step = append(step, Remove{existing})
	}
	service.Spec.ClusterIP = host
	d.report(Adjusting, finding.Waiting("giving the Service %s its address again", service.Name))
	d.take(obstacle{reasonAddressLost, "give the Service " + service.Name + " its address " + host + " again",
		"; free that address, or change the mode to Standalone and back, which keeps the entries"},
		append(step, Send{service})...)
}

func refreshMembers(v *view, d *Decision, members []member, config sentinel.Config) {
	var step []Action
	digest, stamp := config.Digest(), v.Now.Truncate(refreshInterval).UTC().Format(time.RFC3339)
	for _, m := range members {
		if !m.lacks(digest) {
			continue
		}
		d.againIn(refreshInterval / 2)
		if m.pod.Annotations[objects.RefreshAnnotation] != stamp {
			step = append(step, annotate(m.pod, objects.RefreshAnnotation, stamp))
		}
	}
	if len(step) > 0 {
		d.take(obstacle{reasonHandoverFailed, "annotate the Redis pods", ""}, step...)
	}
}

func withAddress(set client.Object, host string) client.Object {
	set.SetAnnotations(map[string]string{addressAnnotation: host})
	return set
}
