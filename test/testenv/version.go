package testenv

import (
	"os"
	"path/filepath"
	"strings"
)

// Version is a source tree whose programs `make suite-programs` has built: the checkout, or a release.
type Version struct{ Name, Dir string }

const releaseList = "hack/releases"

// Current is the checkout.
func Current(t T) Version {
	t.Helper()
	return Version{"current", folderWith(t, releaseList, "run this in the checkout")}
}

// Releases returns the versions that hack/releases lists, oldest first.
func Releases(t T) []Version {
	t.Helper()
	list, err := os.ReadFile(Current(t).Path(releaseList))
	OK(t, err)
	var releases []Version
	for commit := range strings.FieldsSeq(string(list)) {
		releases = append(releases, Version{commit[:7], filepath.Join(Tools(t), "releases", commit)})
	}
	Equal(t, releaseList+" is empty", len(releases) == 0, false)
	return releases
}

// Path is that of a file in the tree.
func (v Version) Path(file string) string { return filepath.Join(v.Dir, file) }

// Program is the path of one of the version's programs.
func (v Version) Program(t T, name string) string {
	t.Helper()
	path := v.Path("bin/" + name)
	if !isFile(path) {
		t.Fatalf("%s is missing: run `make suite-programs`", path)
	}
	return path
}

// StartReplica is the package's StartReplica, with this version's program.
func (v Version) StartReplica(t T, manifest, redis string) *Replica {
	t.Helper()
	return startReplica(t, v.Program(t, "cachetier"), manifest, redis)
}
