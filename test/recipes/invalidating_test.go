package recipes

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestAJobInvalidatesATag(t *testing.T) {
	recipe := manual.Read(t, "docs/purging.md")
	header, tags, _ := strings.Cut(strings.TrimSpace(recipe.Block(t, "http", "prices")), ": ")
	o := startOrigin(t, func(w http.ResponseWriter, path string, count int) {
		if path != "/about" {
			w.Header().Set(header, tags)
		}
		fmt.Fprint(w, "version ", count)
	})
	site := manual.Read(t, "docs/recipes/site.md").Block(t, "yaml", "url: http://shop")
	replicas := manual.StartTier(t, manual.Replace(t, site, "shop:8000", o.addr))
	expectPrices := func(version string) {
		t.Helper()
		for _, r := range replicas {
			r.Get("/products/7", shopHost).Expect(t, 200, version)
			r.Get("/about", shopHost).Expect(t, 200, "version 1")
		}
	}
	job := manual.Object[*batchv1.CronJob](t, recipe.Block(t, "yaml", "kind: CronJob"))
	container, binding := job.Spec.JobTemplate.Spec.Template.Spec.Containers[0], manual.BindingOf(replicas[0])
	expectPrices("version 1")

	stranger := binding
	stranger.Token = "another-token"
	out, err := run(t, stranger.Environment(t, container), container.Command...)
	testenv.Contains(t, out, "401")
	testenv.Equal(t, "the job fails with a wrong token", err != nil, true)
	expectPrices("version 1")

	out, err = run(t, binding.Environment(t, container), container.Command...)
	testenv.Equal(t, "the output", out, "")
	testenv.OK(t, err)
	expectPrices("version 2")
}

func TestAJobPublishesAKey(t *testing.T) {
	recipe, server := manual.Read(t, "docs/purging.md"), testenv.StartRedis(t)
	manifests := recipe.Block(t, "yaml", "kind: InvalidationChannel")
	replicas := manual.StartTier(t, manual.Replace(t, manifests, "redis.data:6379", server.Addr))
	for _, key := range []string{"/v1/keys/price:7", "/v1/keys/price:8"} {
		replicas[0].Call(http.MethodPut, key, "10").Expect(t, 204, "")
		replicas[1].Call(http.MethodGet, key, "").Expect(t, 200, "10")
	}

	publish := manual.Replace(t, recipe.Block(t, "sh", "PUBLISH"), "-h redis.data", "-p "+testenv.Port(server.Addr))
	_, err := run(t, nil, "sh", "-ec", publish)
	testenv.OK(t, err)
	for _, r := range replicas {
		testenv.Eventually(t, "the key to go", func() bool {
			return r.Call(http.MethodGet, "/v1/keys/price:7", "").Status == http.StatusNotFound
		})
		r.Call(http.MethodGet, "/v1/keys/price:8", "").Expect(t, 200, "10")
	}
}
