package recipes

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestProductionSettingsShieldVisitorsFromTheOrigin(t *testing.T) {
	o := startOrigin(t, func(w http.ResponseWriter, path string, count int) {
		switch {
		case path == "/missing":
			w.WriteHeader(http.StatusNotFound)
		case path == "/flaky" && count == 1:
			w.WriteHeader(http.StatusServiceUnavailable)
		case path == "/brief":
			w.Header().Set("Cache-Control", "max-age=1, stale-while-revalidate=0")
		}
		fmt.Fprint(w, path)
	})
	tier := manual.Read(t, "docs/operations.md").Block(t, "yaml", "url: http://shop")
	r := manual.StartTier(t, manual.Replace(t, tier, "shop:8000", o.addr))[0]
	r.Get("/missing").Expect(t, 404, "").ExpectHeader(t, "Cache-Status", "stored")
	r.Get("/flaky").Expect(t, 200, "/flaky")
	r.Get("/brief").Expect(t, 200, "/brief")

	o.Close()
	testenv.Eventually(t, "an expired page to stand in", func() bool {
		return strings.Contains(r.Get("/brief").Expect(t, 200, "/brief").Header.Get("Cache-Status"), "stale")
	})
	r.Send("PURGE", "/brief", testenv.Bearer).Expect(t, 204, "")
	r.Get("/brief").Expect(t, 502, "")
}

func TestProductionValuesTurnOnMonitoring(t *testing.T) {
	values := manual.Read(t, "docs/operations.md").Block(t, "yaml", "# values.yaml")
	out, err := run(t, nil, filepath.Join(testenv.Tools(t), "bin/helm"), "template", "cachetier", "../../charts/cachetier",
		"-f", testenv.WriteFile(t, "values.yaml", values))
	testenv.Contains(t, out, "replicas: 2", "kind: PodMonitor", "kind: PrometheusRule", "grafana_dashboard")
	testenv.OK(t, err)
}
