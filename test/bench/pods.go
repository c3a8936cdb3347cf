package main

import (
	"fmt"
	"net"
	"strings"

	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/testenv"
)

// podVisits installs the chart, and measures the pod and the managed Redis that the operator starts. nginx runs in the
// pod's network namespace, so that requests take the same way to both.
func podVisits(t testenv.T, r *results) {
	if kube.NodeIP() == "" {
		t.Logf("this section needs a cluster, which `make bench-pods` starts")
		return
	}
	kube.Install(t)
	n, o := kube.Restricted(t, "bench"), serveSite(t, must(net.Listen("tcp", net.JoinHostPort(kube.NodeIP(), "0"))))
	n.Apply(testenv.Tier("t", "type: Composite, levels: [{memory: {}}, {redis: {managed: {}}}], replicas: 1",
		"origin: {url: '"+o.url()+"'}"))
	n.AwaitReady("cache/t")
	// The cluster has its own process namespace, in which each of these runs once.
	onServerCore := func(command string) int {
		pid := strings.TrimSpace(output("pgrep", "-f", command))
		output("taskset", "-apc", serverCore, pid)
		return int(number(pid))
	}
	proxy := n.Pods("t", "8080")[0]
	ours, redis := server{us, "http://" + proxy, onServerCore("^[^ ]*cachetier serve")}, onServerCore("^[^ ]*redis-server")
	podIP, _, _ := net.SplitHostPort(proxy)
	theirs := pinned(func() server {
		return o.nginxAt(t, net.JoinHostPort(podIP, "8000"), "", "nsenter", "--net", "--target", fmt.Sprint(ours.pid))
	})
	for _, v := range with("the operator's pods", append([]visit{plainHit, uncacheable}, visitsWithMisses...)...) {
		v.compare(t, r, ours, theirs, redis)
	}
}
