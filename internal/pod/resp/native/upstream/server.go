// Package upstream is a pod's connections to the Redis of a Native tier, and what that Redis says of itself.
package upstream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

const (
	probeInterval = 250 * time.Millisecond
	probeTimeout  = 2 * time.Second
)

// Options is what a Server takes from its keyspace.
type Options struct {
	// Client knows the way to the master, and the login.
	Client *redis.Client
	// ReplyLimit bounds a reply that is parsed, and not only forwarded.
	ReplyLimit int64
	// Channel is the channel's name.
	Channel string
	// OnRightsChange is called when the login may have lost the right to something that was read with it.
	OnRightsChange func()
	Kind           Kind
	// Moments is shared by the shards of a Cluster, so that a Moment of one means something to the others.
	Moments *atomic.Uint64
}

// Kind is what a Server is expected to be.
type Kind uint8

// The kinds.
const (
	Single Kind = iota
	ClusterMaster
	// SlotlessMaster has no slot for a channel, as while it is given its first. Nothing of it is kept.
	SlotlessMaster
)

// Server is whichever Redis is the master. The newest connection says which that is, and all that
// lead to another are then closed: a copy from one server would not be invalidated by another.
type Server struct {
	Options
	// Sent counts the commands that went to Redis, leaving out probes.
	Sent *xsync.Counter

	pool pool
	// unanswered counts the probes in a row that have timed out.
	unanswered atomic.Int64
	// lockedOut is set while Redis refuses the login.
	lockedOut atomic.Bool

	identifying sync.Mutex
	identity    atomic.Pointer[Identity]
	master      redisnode.Master
}

// New returns a Server that dials and logs in as the client does. The caller must run Watch.
func New(o Options) *Server {
	o.Moments = cmp.Or(o.Moments, new(atomic.Uint64))
	return &Server{Options: o, Sent: xsync.NewCounter(), pool: pool{
		shared: make(chan struct{}, maxShared), pinned: make(chan struct{}, maxPinned), idle: map[State][]*Link{},
	}}
}

// Unavailable names Redis in the failure of a connection to it. Its own replies stay as they are,
// unless a client would take the pod's failure to log in for its own.
func Unavailable(cause error) error {
	if refusal, isReply := errors.AsType[wire.RedisError](cause); isReply && !redisnode.RefusalOf(refusal).OfPassword() {
		return fmt.Errorf("%w: %w", cachecore.ErrUnavailable, cause)
	}
	return fmt.Errorf("%w: Redis: %s", cachecore.ErrUnavailable, cause.Error())
}

// Unanswered is the failure of a command that was sent, and whose reply did not come.
func Unanswered(cause error) error {
	return fmt.Errorf("no reply came from Redis, so the command may or may not have run: %w", cause)
}

// WriteFailure is Unavailable for the error of a write, which says so if the write may have run.
func WriteFailure(cause error) error {
	if _, isReply := errors.AsType[wire.RedisError](cause); isReply {
		return Unavailable(cause)
	}
	return fmt.Errorf("%w: %s", cachecore.ErrUnavailable, Unanswered(cause).Error())
}

// Known returns what the master has said of itself, or nil if none has answered yet.
func (s *Server) Known() *Identity { return s.identity.Load() }

// Identity is Known, but if need be asks.
func (s *Server) Identity(ctx context.Context) (*Identity, error) {
	if known := s.identity.Load(); known != nil {
		return known, nil
	}
	l, err := s.Borrow(ctx, State{Protocol: 2})
	if err != nil {
		return nil, err
	}
	l.Release()
	return s.identity.Load(), nil
}

// Watch probes Redis until ctx ends, and then closes every connection. It tells a new master by the run ID,
// since a Native tier stores no mark by which a script could.
func (s *Server) Watch(ctx context.Context) {
	var reviewing sync.WaitGroup
	defer reviewing.Wait()
	defer s.master.AbortAll()
	reviewing.Go(func() { s.keepReviewing(ctx) })
	for ctx.Err() == nil {
		s.probe(ctx)
		s.pool.closeIdle(idleLimit)
		if s.unanswered.Load() == 0 {
			select {
			case <-ctx.Done():
			case <-time.After(probeInterval):
			}
		}
	}
}

// probe tells a silent Redis from a slow command. The engine's breaker cannot: a client's command has no timeout.
func (s *Server) probe(ctx context.Context) {
	began := time.Now()
	attempt, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	known := s.identity.Load()
	var info string
	var err error
	if known != nil && known.lacksInfo {
		err = s.Client.Ping(attempt).Err()
	} else {
		info, err = s.Client.Info(attempt, "server", "replication").Result()
	}
	if err != nil && time.Since(began) >= probeTimeout*9/10 {
		s.unanswered.Add(1)
		return
	}
	s.unanswered.Store(0)
	// The client hears of a failover from the Sentinels. Behind one address, the old master says that it is none.
	now := redisnode.ParseInfo(info).Identity()
	if info != "" && known != nil && (now.RunID != known.RunID || now.Role != "master") {
		if l, err := s.greet(ctx); err == nil {
			l.Break()
		}
	}
}

func (s *Server) login() (who login) {
	who.user, who.password = s.Client.Options().CredentialsProvider()
	return who
}

// connect returns a new link, once it is logged in and has passed a first step.
func (s *Server) connect(ctx context.Context, first func(*Link, login) error) (*Link, error) {
	options := s.Client.Options()
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	raw, err := options.Dialer(ctx, "tcp", options.Addr)
	if err != nil {
		return nil, err
	}
	l := newLink(s, raw)
	defer context.AfterFunc(ctx, l.Break)()
	who := s.login()
	if who != (login{}) {
		err = who.authenticate(l)
	}
	if err == nil {
		err = first(l, who)
	}
	if err == nil {
		return l, nil
	}
	l.Break()
	if ctx.Err() != nil {
		return nil, errSilent
	}
	return nil, err
}

// greet returns a new link to a master whose Identity is known.
func (s *Server) greet(ctx context.Context) (*Link, error) {
	l, err := s.connect(ctx, s.identify)
	if err == nil {
		s.lockedOut.Store(false)
	} else if redisnode.RefusalOf(err).OfPassword() {
		s.lockOut()
	}
	return l, err
}

func (s *Server) identify(l *Link, who login) error {
	info, err := l.Do("INFO", "server")
	s.identifying.Lock()
	defer s.identifying.Unlock()
	known := s.identity.Load()
	switch {
	case known != nil && hasCode(err, "BUSY"): // SCRIPT KILL needs a link then
	case err != nil && !isRefusal(err):
		return err
	case known == nil || redisnode.ParseInfo(string(info.Text)).Identity().RunID != known.RunID || who != known.login:
		if known, err = s.survey(l, who); err != nil {
			return err
		}
		s.adopt(known)
	}
	l.identity = known
	s.master.Follow(known.connectionKind(), l.conn)
	return nil
}

// adopt needs the lock of identifying.
func (s *Server) adopt(id *Identity) {
	before := s.identity.Swap(id)
	s.master.Follow(id.connectionKind())
	if before != nil && (before.connectionKind() != id.connectionKind() || before.rights.found != id.rights.found) {
		s.OnRightsChange()
	}
}

// open returns a new link for clients' commands.
func (s *Server) open(ctx context.Context, state State) (*Link, error) {
	l, err := s.greet(ctx)
	if err != nil {
		return nil, err
	}
	if state.Protocol != l.Protocol {
		_, err = l.Do("HELLO", strconv.Itoa(state.Protocol))
	}
	if err == nil && state.DB != l.DB {
		_, err = l.Do("SELECT", strconv.Itoa(state.DB))
	}
	if err != nil {
		l.Break()
		return nil, err
	}
	l.State = state
	return l, nil
}
