//go:build compat

package compat

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheExportedGoAPIIsKept(t *testing.T) {
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		listed := run(t, release.Dir, "go", "list", "-buildvcs=false",
			"./api/...", "./cachecore/...", "./client/...", "./controllers/...", "./config/...")
		compared := 0
		for path := range strings.FieldsSeq(listed) {
			if strings.Contains(path, "/internal/") {
				continue
			}
			compared++
			exports := filepath.Join(t.TempDir(), "exports")
			run(t, release.Dir, tool(t, "apidiff"), "-w", exports, path)
			// apidiff exits with 0 whatever it finds.
			if broken := run(t, current.Dir, tool(t, "apidiff"), "-incompatible", exports, path); broken != "" {
				t.Errorf("%s:\n%s", path, broken)
			}
		}
		testenv.Equal(t, "a package was compared for each folder", compared >= 5, true)
	})
}
