//go:build faults

package faults

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/test/internal/library"
)

const (
	// loadTime is long enough for invalidations to arrive during a load, and coldLoadTime for a herd to gather.
	loadTime     = 2 * time.Millisecond
	coldLoadTime = 200 * time.Millisecond
	coldPrefix   = "/cold"
)

// trouble answers in the origin's place, unless it returns true.
type trouble func(http.ResponseWriter, *http.Request) (goOn bool)

// serveOrigin reads its data first and answers later, so that the answer can be out of date when it arrives.
func (f *fleet) serveOrigin(w http.ResponseWriter, r *http.Request) {
	path := r.URL.Path
	paths, values := []string{path}, map[string]string{}
	if path == library.BatchPath && json.NewDecoder(r.Body).Decode(&paths) != nil {
		return // the replica was killed
	}
	for _, each := range paths {
		values[each] = f.newValue(each, sizeOf(each), f.now())
	}
	f.loadsOf(path).Add(1)
	if trouble := f.trouble.Load(); trouble != nil && !(*trouble)(w, r) {
		return
	}
	time.Sleep(map[bool]time.Duration{true: coldLoadTime, false: loadTime}[strings.HasPrefix(path, coldPrefix)])
	if path == library.BatchPath {
		_ = json.NewEncoder(w).Encode(values)
		return
	}
	w.Header().Set("Surrogate-Key", path)
	fmt.Fprint(w, values[path])
}

func (f *fleet) loadsOf(path string) *atomic.Int64 {
	count, _ := f.loads.LoadOrStore(path, new(atomic.Int64))
	return count.(*atomic.Int64)
}
