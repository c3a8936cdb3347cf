//go:build compat

package compat

import (
	"net/http"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestAPurgeByPrefixReachesOlderPodsAndTheirPages(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		for name, stack := range map[string]string{
			"Composite": "type: Composite, levels: [{memory: {}}, {redis: {}}]",
			"Memory":    "type: Memory",
			"Redis":     "type: Redis",
		} {
			t.Run(name, func(t *testing.T) {
				server, origin := testenv.StartRedis(t), startOrigin(t)
				ours, theirs := startPod(t, current, server, stack, origin.spec()),
					startPod(t, release, server, stack, origin.spec())
				purge := func(pods ...pod) {
					t.Helper()
					theirs.page("/a/theirs")
					before := map[string]bool{}
					for _, p := range []pod{ours, theirs} {
						for _, path := range []string{"/a/theirs", "/a/ours"} {
							before[p.page(path).Expect(t, http.StatusOK, "load").Body] = true
						}
					}
					if len(pods) == 1 {
						testenv.OK(t, theirs.Stop())
					}
					ours.invalidate(`{"prefixes": ["/a/"]}`)
					for _, p := range pods {
						for _, path := range []string{"/a/ours", "/a/theirs"} {
							now := p.page(path).Expect(t, http.StatusOK, "load")
							testenv.Equal(t, path+" is served as before", before[now.Body], false)
						}
					}
				}
				purge(theirs, ours)
				purge(ours)

				// With the older pod gone, a purge is no longer widened to everything.
				ours.put("k", "v")
				kept := ours.page("/b")
				ours.invalidate(`{"prefixes": ["/a/"]}`)
				ours.page("/b").Expect(t, http.StatusOK, kept.Body)
				ours.expect("k", "v")
			})
		}
	})
}
