//go:build faults

package faults

import (
	"errors"
	"fmt"
	"net/rpc"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

// replica is one process of a fleet.
type replica struct {
	cache
	name    string
	process *testenv.Process
	link    *testenv.Link
	// faults is odd while the process itself is stopped or dead.
	faults atomic.Int64
}

// cache is what the faults need of a replica, be it a pod or a program on the library. A miss is "".
type cache interface {
	get(keys []string) ([]string, error)
	// load reads through to the origin.
	load(paths []string) ([]string, error)
	set(keys, values []string) error
	remove(keys []string) error
	// answers reports whether the process takes calls.
	answers() bool
	// recovered reports whether its Redis level is in use, and it has heard from the whole channel since a moment.
	recovered(since time.Time) bool
	// workload is what its clients do.
	workload() []operation
}

// statusError is an HTTP response that is neither a success nor a miss.
type statusError struct{ testenv.Response }

func (e statusError) Error() string { return fmt.Sprintf("%d %.300s", e.Status, e.Body) }

// answered reports whether a call's outcome came from the cache, and not from a broken connection to it.
func answered(err error) bool {
	status, isHTTP := errors.AsType[statusError](err)
	_, isRESP := errors.AsType[redis.Error](err)
	_, isRPC := errors.AsType[rpc.ServerError](err)
	return err == nil || isHTTP && status.Status != 0 || isRESP || isRPC
}
