package testenv

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Token is that of every replica that tests start.
const Token = "test-token"

// Replica is a `cachetier run` process.
type Replica struct {
	*Process
	Proxy, API, RESP, Metrics string
}

// WriteFile puts text in a file that goes with the test.
func WriteFile(t T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Tier returns the manifest of a CacheTier, given the fields of its spec in YAML's flow style.
func Tier(name string, spec ...string) string {
	return "{apiVersion: cachetier.dev/v1alpha1, kind: CacheTier, metadata: {name: " + name + "}, " +
		"spec: {" + strings.Join(spec, ", ") + "}}\n---\n"
}

// Secret returns the manifest of a Secret, given keys and their values in turn.
func Secret(name string, data ...string) string {
	var fields []string
	for pair := range slices.Chunk(data, 2) {
		fields = append(fields, fmt.Sprintf("%s: %q", pair[0], pair[1]))
	}
	return "{apiVersion: v1, kind: Secret, metadata: {name: " + name + "}, " +
		"stringData: {" + strings.Join(fields, ", ") + "}}\n---\n"
}

// Binary returns the program that `make build` made, from anywhere in the checkout, or $CACHETIER_BINARY.
func Binary(t T) string {
	t.Helper()
	if path := os.Getenv("CACHETIER_BINARY"); path != "" {
		return path
	}
	return filepath.Join(folderWith(t, "bin/cachetier", "run `make build`"), "bin/cachetier")
}

// folderWith returns the nearest folder, from the working one up, that has the file.
func folderWith(t T, file, advice string) string {
	t.Helper()
	for dir, _ := os.Getwd(); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if isFile(filepath.Join(dir, file)) {
			return dir
		}
	}
	t.Fatalf("%s is missing: %s", file, advice)
	return ""
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

// StartReplica runs a manifest, and returns when the replica is ready. With an empty redis, it is given none.
func StartReplica(t T, manifest, redis string) *Replica {
	t.Helper()
	return startReplica(t, Binary(t), manifest, redis)
}

func startReplica(t T, binary, manifest, redis string) *Replica {
	t.Helper()
	r := &Replica{Proxy: FreeAddr(t), API: FreeAddr(t), RESP: FreeAddr(t), Metrics: FreeAddr(t)}
	r.Process = NewProcess(t, binary, "run", "-f", WriteFile(t, "tier.yaml", manifest), "--redis", redis,
		"--proxy-addr", r.Proxy, "--api-addr", r.API, "--resp-addr", r.RESP, "--metrics-addr", r.Metrics)
	r.Env = []string{"CACHETIER_TOKEN=" + Token}
	r.Start()
	AwaitReady(t, r.Metrics)
	return r
}

// AwaitReady waits for /readyz at a metrics address.
func AwaitReady(t T, metrics string) {
	t.Helper()
	Eventually(t, "a replica to be ready", func() bool {
		response, err := http.Get("http://" + metrics + "/readyz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
}
