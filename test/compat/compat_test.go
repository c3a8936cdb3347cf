//go:build compat

// Package compat holds the checkout to each release in hack/releases: what users wrote for one keeps working,
// and its pods can run beside ours, as they do during an upgrade or a rollback. `make compat` runs it.
package compat

import (
	"errors"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func forEachRelease(t *testing.T, test func(t *testing.T, release, current testenv.Version)) {
	t.Parallel()
	for _, release := range testenv.Releases(t) {
		t.Run(release.Name, func(t *testing.T) { test(t, release, testenv.Current(t)) })
	}
}

// inBothDirections gives the release the first role, and then the second.
func inBothDirections(t *testing.T, test func(t *testing.T, first, second testenv.Version)) {
	forEachRelease(t, func(t *testing.T, release, current testenv.Version) {
		t.Run("old to new", func(t *testing.T) { test(t, release, current) })
		t.Run("new to old", func(t *testing.T) { test(t, current, release) })
	})
}

func tool(t *testing.T, name string) string { return filepath.Join(testenv.Tools(t), "bin", name) }

// run returns what a program prints, and fails the test if it fails.
func run(t *testing.T, dir string, argv ...string) string {
	t.Helper()
	command := exec.Command(argv[0], argv[1:]...)
	command.Dir = dir
	output, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		t.Fatalf("%q: %v\n%s", argv, err, exit.Stderr)
	}
	testenv.OK(t, err)
	return string(output)
}
