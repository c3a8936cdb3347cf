// Package roster owns CLIENT LIST for a Native tier. Redis sees only the pods' connections, so each pod lists its
// own clients, and keeps those that have a name in Redis for the other pods. Queues find their workers by that name.
package roster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"github.com/cachetier/cachetier/internal/pod/resp/port"
)

const (
	interval = 250 * time.Millisecond
	// A pod renews its list while that has a client. One that was not renewed is a dead pod's.
	renewal, lifetime = 5 * time.Second, 15 * time.Second
	// maxShared bounds what a pod keeps in Redis.
	maxShared = 2000
)

// Roster is one pod's.
type Roster struct {
	client redis.Cmdable
	// key is a hash with a field for each pod, which starts with its tier.
	key, tier, field string
	clients          *xsync.Map[int64, port.Description]
	changed          atomic.Bool
	// atOnce bounds how often a client waits for its name to be shared.
	atOnce *rate.Limiter

	sharing sync.Mutex
	// shared is when the list was last put in Redis, or zero if it is not there.
	shared time.Time
}

type list struct {
	Written time.Time          `json:"written"`
	Clients []port.Description `json:"clients"`
}

// New returns a Roster, which the caller must Run, and Leave at the end.
func New(client redis.Cmdable, key, tier string) *Roster {
	const perSecond, burst = 4, 16
	return &Roster{
		client: client, key: key, tier: tier + " ", field: tier + " " + rand.Text(),
		clients: xsync.NewMap[int64, port.Description](), atOnce: rate.NewLimiter(perSecond, burst),
	}
}

// Set adds a client, or changes what is known of it.
func (r *Roster) Set(ctx context.Context, d port.Description) {
	before, _ := r.clients.Load(d.ID)
	r.clients.Store(d.ID, d)
	if d.Name == "" && before.Name == "" || before == d {
		return
	}
	r.changed.Store(true)
	if d.Name != before.Name && r.atOnce.Allow() {
		r.share(ctx)
	}
}

// Remove follows a client's end.
func (r *Roster) Remove(id int64) {
	if before, _ := r.clients.LoadAndDelete(id); before.Name != "" {
		r.changed.Store(true)
	}
}

// List returns this pod's clients, and the named ones of the other pods as far as Redis has them.
func (r *Roster) List(ctx context.Context) []port.Description {
	all := slices.Collect(maps.Values(xsync.ToPlainMap(r.clients)))
	for field, text := range r.client.HGetAll(ctx, r.key).Val() {
		var other list
		switch err := json.Unmarshal([]byte(text), &other); {
		case err != nil || field == r.field || !strings.HasPrefix(field, r.tier):
		case time.Since(other.Written) > lifetime:
			r.client.HDel(ctx, r.key, field)
		default:
			all = append(all, other.Clients...)
		}
	}
	slices.SortFunc(all, func(a, b port.Description) int { return a.Connected.Compare(b.Connected) })
	return all
}

// Run keeps the list in Redis until ctx ends.
func (r *Roster) Run(ctx context.Context) {
	for ticks := time.Tick(interval); ; r.share(ctx) {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
	}
}

// Leave removes the list from Redis.
func (r *Roster) Leave() {
	r.clients.Clear()
	r.changed.Store(true)
	r.share(context.Background())
}

// share tries again at the next renewal if it fails, as it does where the login may not write the key.
func (r *Roster) share(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, interval)
	defer cancel()
	r.sharing.Lock()
	defer r.sharing.Unlock()
	if !r.changed.Swap(false) && (r.shared.IsZero() || time.Since(r.shared) < renewal) {
		return
	}
	own := list{Written: time.Now()}
	for _, d := range r.clients.All() {
		if d.Name != "" && len(own.Clients) < maxShared {
			own.Clients = append(own.Clients, d)
		}
	}
	if len(own.Clients) > 0 {
		text, _ := json.Marshal(own) // it cannot fail
		pipe := r.client.Pipeline()
		pipe.HSet(ctx, r.key, r.field, text)
		pipe.PExpire(ctx, r.key, lifetime)
		_, _ = pipe.Exec(ctx)
		r.shared = own.Written
	} else if !r.shared.IsZero() {
		r.client.HDel(ctx, r.key, r.field)
		r.shared = time.Time{}
	}
}
