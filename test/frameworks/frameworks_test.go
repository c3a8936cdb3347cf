// Package frameworks runs what Rails, Laravel, Django, Flask and Node libraries do with their cache.
// Each script in testdata prints a line for each check. The settings are those of docs/recipes/frameworks.md.
package frameworks

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	appsv1 "k8s.io/api/apps/v1"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

// script is a file in testdata, with the language of the recipe's block that it takes its settings from, if any.
type script struct{ file, interpreter, language string }

var scripts = []script{
	{"rails.rb", "ruby", "ruby"},
	{"laravel.php", "php", "php"},
	{"node_caches.mjs", "node", "js"},
	{"django_caches.py", "/usr/bin/python3", "python"},
	{"flask_cache.py", "/usr/bin/python3", ""},
}

const recipePath = "docs/recipes/frameworks.md"

// run returns the script's lines. Its exit status says no more than they do.
func (s script) run(t *testing.T, binding manual.Binding) string {
	t.Helper()
	source, err := os.ReadFile(filepath.Join("testdata", s.file))
	testenv.OK(t, err)
	// A module's imports are looked for beside it.
	path := testenv.WriteFile(t, s.file, string(source))
	dir, recipe := filepath.Dir(path), manual.Read(t, recipePath)
	testenv.OK(t, os.Symlink(filepath.Join(testenv.Tools(t), "node/node_modules"), filepath.Join(dir, "node_modules")))
	if s.language != "" {
		settings := recipe.Block(t, s.language, "REDIS_URL")
		testenv.OK(t, os.WriteFile(filepath.Join(dir, "settings"+filepath.Ext(s.file)), []byte(settings), 0o600))
	}
	app := manual.Object[*appsv1.Deployment](t, recipe.Block(t, "yaml", "kind: Deployment"))
	ctx, cancel := context.WithTimeout(context.Background(), 3*testenv.Patience)
	defer cancel()
	command := exec.CommandContext(ctx, s.interpreter, path)
	command.Env = append(os.Environ(), binding.Environment(t, app.Spec.Template.Spec.Containers[0])...)
	out, err := command.CombinedOutput()
	if !strings.Contains(string(out), "ok   ") {
		t.Fatalf("%v (`make test` installs the frameworks)\n%s", err, out)
	}
	return string(out)
}

var failedCheck = regexp.MustCompile(`(?m)^(?:FAIL|WRONG) .*`)

func TestFrameworksSeeNoDifferenceBetweenANativeTierAndRedis(t *testing.T) {
	for _, script := range scripts {
		t.Run(script.file, func(t *testing.T) {
			t.Parallel()
			tier := manual.BindingOf(manual.StartTier(t, manual.Read(t, recipePath).Block(t, "yaml", "name: app-cache"))[0])
			plain := tier
			plain.RESP = testenv.StartRedis(t, "--requirepass", testenv.Token).Addr
			want := script.run(t, plain)
			testenv.Equal(t, "failures on Redis itself", strings.Join(failedCheck.FindAllString(want, -1), "\n"), "")
			testenv.Equal(t, "the output", script.run(t, tier), want)
			t.Log(strings.Count(want, "ok   "), "checks")
		})
	}
}

// needsOneRedis are the checks that use database 1, or put many keys in a transaction, or read what such a check wrote.
var needsOneRedis = regexp.MustCompile(`^\w+ (.*/1 |database 1|` +
	`django-redis (URL /1|set_many|delete_many|delete_pattern)|putMany|increment/decrement/pull|keyv (many|iterator))`)

func TestOnAClusterOnlyWhatIsAtomicAcrossSlotsFails(t *testing.T) {
	for _, script := range scripts {
		t.Run(script.file, func(t *testing.T) {
			t.Parallel()
			r := podtest.StartFrom(t, testenv.Tier("app-cache", podtest.NativeOnCluster(testenv.StartCluster(t).Addrs()...)))
			out := script.run(t, manual.BindingOf(r))
			for _, line := range failedCheck.FindAllString(out, -1) {
				if !needsOneRedis.MatchString(line) {
					t.Error(line)
				}
			}
			t.Log(strings.Count(out, "ok   "), "checks pass")
		})
	}
}

// needsNative are the checks that rest on Lua, or on other types than strings.
var needsNative = regexp.MustCompile(
	`keyspace: Native|^\w+ (add|redlock|lock get|tags flush|RateLimiter|django-redis (lock|incr\(|4 threads))`)

func TestOnATierKeyspaceOnlyWhatNeedsNativeFails(t *testing.T) {
	for _, script := range scripts {
		t.Run(script.file, func(t *testing.T) {
			t.Parallel()
			r := podtest.StartFrom(t, testenv.Tier("app-cache",
				podtest.Composite(testenv.StartRedis(t).Addr), "ttl: 1h", "herd: {ttlJitter: 10%}"))
			out := script.run(t, manual.BindingOf(r))
			for _, line := range failedCheck.FindAllString(out, -1) {
				if !needsNative.MatchString(line) || r.NeedNative.Load() == 0 {
					t.Error(line)
				}
			}
			t.Log(strings.Count(out, "ok   "), "checks pass")
		})
	}
}
