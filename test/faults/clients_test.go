//go:build faults

package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/test/testenv"
)

const clientsPerReplica = 4

var (
	pages = []string{"/p0", "/p1", "/p2"}
	keys  = []string{"k0", "k1", "{k2"}
)

// tagged is only ever written with its own name as a tag, so that the tag invalidates it.
const tagged = "tagged"

// startClients keeps each client to one replica, so that one that is stopped holds up only its own.
func (f *fleet) startClients(seed uint64) (stop func()) {
	var stopped atomic.Bool
	var clients sync.WaitGroup
	for i := range replicaCount * clientsPerReplica {
		c := client{f, f.replicas[i%replicaCount], rand.New(rand.NewPCG(seed, uint64(i))), 1000}
		if i < replicaCount { // it reads on while the others wait for writes and leases
			c.choices = 850
		}
		clients.Go(func() {
			for !stopped.Load() {
				c.act()
			}
		})
	}
	stop = sync.OnceFunc(func() {
		stopped.Store(true)
		clients.Wait()
	})
	f.Cleanup(stop)
	return stop
}

type client struct {
	*fleet
	replica *replica
	random  *rand.Rand
	choices int
}

// act does one operation, of which one in ten is a change unless the client only reads.
func (c client) act() {
	page, key := pages[c.random.IntN(len(pages))], keys[c.random.IntN(len(keys))]
	anyKey := []string{key, key, tagged}[c.random.IntN(3)]
	anyFault, originFault, ownFault := watch(&c.faults), watch(&c.originFaults), watch(&c.replica.faults)
	call := c.now()
	var err error
	isRead := true
	switch n := c.random.IntN(c.choices); {
	case n < 300:
		err = c.read(page, call, anyFault, testenv.Request(http.MethodGet, "http://"+c.replica.Proxy+page, ""))
	case n < 550:
		err = c.read(anyKey, call, anyFault, c.api(http.MethodGet, "keys/"+anyKey, ""))
	case n < 850:
		err = c.readRESP(anyKey, call, anyFault)
	case n < 900:
		err = c.load(anyKey, call, anyFault)
	default:
		isRead, err = false, c.change(n-900, page, key, call)
	}
	switch {
	case c.now()-call > testenv.Patience/2:
		c.Errorf("a caller hung for %s: %v", c.now()-call, err)
	case err == nil:
		c.operations.Add(1)
	case !anyFault():
		c.Errorf("an operation failed while all was healthy: %v", err)
	case isRead && !ownFault() && !originFault():
		c.Errorf("a read failed because of Redis or another replica: %v", err)
	default:
		time.Sleep(10 * time.Millisecond) // or a dead port would be tried in a tight loop
	}
}

func (c client) api(method, path, body string, headers ...string) testenv.Response {
	return testenv.Request(method, "http://"+c.replica.API+"/v1/"+path, body, append(headers, testenv.Bearer)...)
}

func failure(r testenv.Response) error {
	if r.Status >= 200 && r.Status < 300 || r.Status == http.StatusNotFound {
		return nil
	}
	return fmt.Errorf("%d %s", r.Status, strings.TrimSpace(r.Body))
}

func (c client) read(key string, call time.Duration, anyFault func() bool, r testenv.Response) error {
	if r.Status == http.StatusOK {
		c.addRead(read{key: key, value: r.Body, call: call, duringFault: anyFault()})
	}
	return failure(r)
}

func (c client) readRESP(key string, call time.Duration, anyFault func() bool) error {
	value, err := c.replica.resp.Get(context.Background(), key).Result()
	if err == nil {
		c.addRead(read{key: key, value: value, call: call, duringFault: anyFault()})
	} else if !errors.Is(err, redis.Nil) {
		return err
	}
	return nil
}

// load computes a value under a lease. The fill is a write, which may fail.
func (c client) load(key string, call time.Duration, anyFault func() bool) error {
	r := c.api(http.MethodGet, "keys/"+key+"?lease=true", "")
	if lease := r.Header.Get("Cache-Lease"); lease != "" {
		value := c.newValue(key, c.now())
		time.Sleep(2 * time.Millisecond) // the computation
		c.api(http.MethodPut, "keys/"+key+"?tag="+key, value, "Cache-Lease: "+lease)
	}
	return c.read(key, call, anyFault, r)
}

// change writes or invalidates, as n from 0 to 99 chooses.
func (c client) change(n int, page, key string, call time.Duration) (err error) {
	ctx, written, affected := context.Background(), "", []string{key}
	invalidate := func(body string) error { return failure(c.api(http.MethodPost, "invalidate", body)) }
	switch {
	case n < 15:
		written = c.newValue(key, unknown)
		err = failure(c.api(http.MethodPut, "keys/"+key, written))
	case n < 30:
		written = c.newValue(key, unknown)
		err = c.replica.resp.Set(ctx, key, written, 0).Err()
	case n < 40:
		written, affected = c.newValue(tagged, unknown), []string{tagged}
		err = failure(c.api(http.MethodPut, "keys/"+tagged+"?tag="+tagged, written))
	case n < 50:
		err = failure(c.api(http.MethodDelete, "keys/"+key, ""))
	case n < 60:
		err = c.replica.resp.Del(ctx, key).Err()
	case n < 80:
		affected, err = []string{page}, failure(testenv.Request("PURGE", "http://"+c.replica.Proxy+page, "", testenv.Bearer))
	case n < 99 || !c.clearing.TryLock():
		affected, err = []string{page, tagged}, invalidate(fmt.Sprintf(`{"tags": [%q, %q]}`, page, tagged))
	default:
		defer c.clearing.Unlock()
		affected, err = append(append([]string{tagged}, pages...), keys...), invalidate(`{"all": true}`)
	}
	if err == nil {
		for _, key := range affected {
			c.replaced(key, call, written)
		}
	}
	return err
}
