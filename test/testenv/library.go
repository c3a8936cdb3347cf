package testenv

import (
	"encoding/json"

	"github.com/cachetier/cachetier/test/internal/library"
)

// LibraryReplica is a process that uses cachecore as an application does.
type LibraryReplica struct {
	*Process
	*library.Client
}

// StartLibraryReplica runs this version's cachecore, and returns when it takes calls. It chooses config.Addr.
func (v Version) StartLibraryReplica(t T, config library.Config) *LibraryReplica {
	t.Helper()
	config.Addr = FreeAddr(t)
	argument, err := json.Marshal(config)
	OK(t, err)
	r := &LibraryReplica{NewProcess(t, v.Program(t, "library-replica"), string(argument)), library.NewClient(config.Addr)}
	t.Cleanup(r.Close)
	r.Start()
	AwaitPort(t, config.Addr)
	return r
}
