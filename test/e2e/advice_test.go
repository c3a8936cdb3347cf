//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/test/internal/kube"
	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/testenv"
)

// browse reads 400 pages at random from each pod, and returns the share that memory answered.
func browse(t *testing.T, n kube.Namespace) float64 {
	const pages, visitors, visits = 400, 4, 600
	pods, hits := n.Pods("catalog", "8080"), 0
	for _, count := range testenv.Concurrently(visitors*len(pods), func(visitor int) (hits int) {
		random := rand.New(rand.NewPCG(1, uint64(visitor)))
		for range visits {
			url := fmt.Sprintf("http://%s/products/%d", pods[visitor%len(pods)], random.IntN(pages))
			response := testenv.Request(http.MethodGet, url, "")
			if response.Status != http.StatusOK {
				t.Errorf("%s: %d %s", url, response.Status, response.Body)
				break
			} else if strings.Contains(response.Header.Get("Cache-Status"), "detail=memory") {
				hits++
			}
		}
		return hits
	})() {
		hits += count
	}
	return float64(hits) / float64(visitors*len(pods)*visits)
}

// inNamespace returns the environment of a user whose context has the namespace.
func inNamespace(t *testing.T, n kube.Namespace) string {
	config := filepath.Join(t.TempDir(), "kubeconfig")
	testenv.OK(t, os.WriteFile(config, []byte(n.Kubectl("config", "view", "--flatten")), 0o600))
	kube.Run(t, "", "kubectl", "--kubeconfig", config, "config", "set-context", "--current", "--namespace", n.Name)
	return "KUBECONFIG=" + config
}

var patchLine = regexp.MustCompile(`(?m)^ +(kubectl patch .*)$`)

func TestTheReadmeLeadsFromATooSmallTierToARightSizedOne(t *testing.T) {
	t.Parallel()
	source, err := os.ReadFile("README.md")
	testenv.OK(t, err)
	readme, n := manual.Parse("README.md", source), namespace(t, "sizing")
	user, ask := inNamespace(t, n), readme.Block(t, "sh", "kubectl cache advise")
	run := func(commands string) string { return paste(t, []step{{commands: commands}}, user)[0] }
	serveBody(t, n, "catalog-api", []byte(strings.Repeat("page", 750)))
	n.Apply(manual.Replace(t, readme.Block(t, "yaml", "name: catalog"), "256Mi", "512Ki", "replicas: 3", "replicas: 2"))
	n.AwaitReady("cache/catalog")
	awaitReadyPods := func(maxSize string) {
		testenv.Eventually(t, "two ready pods of "+maxSize, func() bool {
			lines := n.Kubectl("get", "pods", "-l", "cachetier.dev/tier=catalog", "-o", "go-template={{range .items}}"+
				"{{if not .metadata.deletionTimestamp}}{{printf `%q` .metadata.annotations}} "+
				"{{range .status.containerStatuses}}ready={{.ready}}{{end}}\n{{end}}{{end}}")
			return len(strings.Split(lines, "\n")) == 2 && strings.Count(lines, "ready=true") == 2 &&
				strings.Count(lines, `maxBytes\":`+maxSize) == 2
		})
	}
	awaitReadyPods(fmt.Sprint(512 << 10))
	testenv.Contains(t, run(ask), "too little traffic")

	before := browse(t, n)
	printed := run(ask)
	testenv.Contains(t, printed, "<- now", "A larger maxSize would pay. With 2Mi", "maxSize: 2Mi", "/products/")
	patch := patchLine.FindStringSubmatch(printed)[1]
	testenv.Contains(t, readme.Block(t, "text", "kubectl patch"), strings.Replace(patch, "-n sizing", "-n default", 1))
	var advice client.Insights
	testenv.OK(t, json.Unmarshal([]byte(run(strings.TrimSpace(ask)+" -o json\n")), &advice))
	promised := advice.Sizes[4]

	run(patch + "\n")
	awaitReadyPods(fmt.Sprint(promised.MaxSize))
	after := browse(t, n)
	t.Logf("memory answered %.3f, was promised %.3f, and answers %.3f", before, promised.HitRatio, after)
	// The new pods start with the old ones' pages, so they may do better than a prediction that began with none.
	testenv.Equal(t, "the promise is kept", before < 0.4 && after > promised.HitRatio-0.04, true)
	testenv.Contains(t, run(ask), "A maxSize of 2Mi is right")
}
