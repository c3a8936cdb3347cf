// Package pod runs one replica of a tier: the engine, its three front ends, and the metrics port.
// It is the same in a cluster and under `cachetier run`, and never talks to the API server.
package pod

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
	"go.opentelemetry.io/otel/trace"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/keyapi"
	"github.com/cachetier/cachetier/internal/pod/proxy"
	"github.com/cachetier/cachetier/internal/pod/resp/lease"
	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/tracing"
	"github.com/cachetier/cachetier/internal/pod/upload"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

const (
	headerTimeout = 10 * time.Second
	// shutdownTimeout and the drain fit in the 30 seconds that Kubernetes allows by default.
	shutdownTimeout = 20 * time.Second

	httpRefusal = "HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nRetry-After: 1\r\n" +
		"Content-Type: application/problem+json\r\n\r\n" +
		`{"title":"Service Unavailable","status":503,"detail":"the limit on connections is reached"}` + "\n"
)

// Addrs are where the four ports listen.
type Addrs struct{ Proxy, API, RESP, Metrics string }

// Config is all that a replica needs.
type Config struct {
	Plan        *plan.Plan
	Credentials *credentials.Bundle
	Addrs       Addrs
	Log         *slog.Logger
	// MaxConnections is for each data port.
	MaxConnections int
	// Traces is nil for none.
	Traces trace.TracerProvider
	// WithoutLane has net/http serve every request, for tests that compare the two.
	WithoutLane bool
	// AccessLog gets the lines of origin.accessLog. The default is standard output.
	AccessLog io.Writer
}

// Pod is a running replica.
type Pod struct {
	backend.Backend
	// Addrs has the ports that were really taken.
	Addrs Addrs

	redis       map[string]*redisServer
	certificate atomic.Pointer[tls.Certificate]
	joined      atomic.Bool
	metrics     *metrics
	warm        warmStart

	listeners []*intake.Listener
	servers   []*http.Server
	resp      *port.Port
	implicit  *lease.Implicit
	sessions  func(*port.Client) port.Session
	// native is nil in keyspace Tier.
	native nativeKeyspace
	proxy  *proxy.Proxy
	// lane is nil where net/http serves every request.
	lane    *proxy.Lane
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Start returns once the ports are served. A Redis that is down is no error.
func Start(config Config) (_ *Pod, err error) {
	p := &Pod{redis: map[string]*redisServer{}}
	p.Plan, p.Log, p.Budget = config.Plan, config.Log, intake.NewBudget(config.Plan.BufferBytes())
	p.ProxyReads, p.APIReads, p.RESPReads = backend.NewTally(), backend.NewTally(), backend.NewTally()
	p.Insights = insights.New(config.Plan)
	ctx, stop := context.WithCancel(context.Background())
	p.stop, p.metrics = stop, newMetrics(p)
	p.RESPCommands, p.TimeRESP = xsync.NewCounter(), p.metrics.timer("resp")
	defer func() {
		if err != nil {
			p.release()
		}
	}()
	if err := p.SetCredentials(config.Credentials); err != nil {
		return nil, err
	}
	if err := p.listen(config); err != nil {
		return nil, err
	}
	p.implicit = lease.NewImplicit(p.Plan.Herd)
	if err := p.openEngine(); err != nil {
		return nil, err
	}
	p.proxy, err = proxy.New(&p.Backend, redisnode.Trusting(config.Credentials.OriginCA, ""), p.hasOlderMembers)
	if err != nil {
		return nil, err
	}
	for _, server := range p.redis {
		p.workers.Go(func() { server.watch(ctx, p.Log) })
	}
	tracer := tracing.New(config.Traces, "proxy")
	for _, origin := range p.proxy.Origins.All {
		origin.Transport = tracer.Transport(origin.Transport)
	}
	if origin := p.Plan.Origin; origin != nil && origin.AccessLog {
		out := cmp.Or[io.Writer](config.AccessLog, os.Stdout)
		p.proxy.LogTo(slog.New(slog.NewJSONHandler(out, nil)).With("tier", p.Plan.Name))
	}
	if !p.Plan.Native {
		p.showRelease(ctx)
	}
	p.startWarm(ctx)
	observed := func(port string, handler http.Handler) http.Handler {
		return p.metrics.timed(port, tracing.New(config.Traces, port).Handler(handler))
	}
	if pages := observed("proxy", p.proxy); p.Plan.Origin == nil || config.WithoutLane {
		p.serveHTTP(pages, p.listeners[0])
	} else {
		p.lane = proxy.NewLane(p.proxy, pages, p.metrics.timer("proxy"), tracer, p.listeners[0].Addr())
		p.serveHTTP(p.lane, p.listeners[0], p.lane)
	}
	api := &keyapi.API{Backend: &p.Backend, Pages: p.proxy, MissReasons: p.missReasons, Families: p.families}
	p.serveHTTP(p.withOffers(observed("api", api)), p.listeners[1])
	p.serveRESP(p.listeners[2])
	p.serveHTTP(p.healthRoutes(), p.listeners[3])
	return p, nil
}

// SetCredentials takes effect for new requests and connections. Certificate authorities stay as at Start.
func (p *Pod) SetCredentials(bundle *credentials.Bundle) error {
	if p.Plan.TLS {
		certificate, err := tls.X509KeyPair([]byte(bundle.Cert), []byte(bundle.Key))
		if err != nil {
			return fmt.Errorf("the TLS certificate: %w", err)
		}
		p.certificate.Store(&certificate)
	}
	p.Credentials.Store(bundle)
	return nil
}

func (p *Pod) listen(config Config) error {
	var secure, secureProxy *tls.Config
	if p.Plan.TLS {
		secure = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			return p.certificate.Load(), nil
		}}
		secureProxy = secure.Clone()
		secureProxy.NextProtos = []string{"h2", "http/1.1", "http/1.0"}
	}
	p.Addrs = config.Addrs
	for _, port := range []struct {
		name, refusal string
		addr          *string
		tls           *tls.Config
	}{
		{"proxy", httpRefusal, &p.Addrs.Proxy, secureProxy},
		{"api", httpRefusal, &p.Addrs.API, secure},
		{"resp", port.Refusal, &p.Addrs.RESP, secure},
		{"metrics", httpRefusal, &p.Addrs.Metrics, nil},
	} {
		listener, err := net.Listen("tcp", *port.addr)
		if err != nil {
			return fmt.Errorf("the %s port: %w; choose another with --%[1]s-addr", port.name, err)
		}
		*port.addr = listener.Addr().String()
		p.listeners = append(p.listeners, intake.Limit(listener, config.MaxConnections, port.tls, port.refusal))
	}
	p.listeners[0].StallTimeout, p.listeners[1].StallTimeout = proxy.IdleTimeout, proxy.IdleTimeout
	return nil
}

func (p *Pod) serveRESP(listener *intake.Listener) {
	listener.StallTimeout = intake.TransferTimeout
	listener.Spool = &p.Budget
	p.resp = port.New(&p.Backend, listener, p.sessions)
	p.workers.Go(p.resp.Serve)
}

func (p *Pod) serveHTTP(handler http.Handler, listeners ...net.Listener) {
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			// Telling the client is safer than closing an idle connection that it may be about to use.
			if p.Draining.Load() {
				w.Header().Set("Connection", "close")
			}
			upload.Serve(handler, w, r)
		}),
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       proxy.IdleTimeout,
		MaxHeaderBytes:    proxy.MaxHeaderSize - 4096, // net/http allows that much more
		ErrorLog:          slog.NewLogLogger(p.Log.Handler(), slog.LevelWarn),
	}
	if listeners[0] == p.listeners[0] {
		allowHTTP2(server)
	}
	p.servers = append(p.servers, server)
	for _, listener := range listeners {
		p.workers.Go(func() {
			if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
				p.Log.Error("a port stopped serving", "address", listener.Addr(), "error", err)
			}
		})
	}
}

// allowHTTP2 covers TLS too. The listener ends that, so net/http knows HTTP/2 by its preface in both cases.
func allowHTTP2(server *http.Server) {
	server.Protocols = new(http.Protocols)
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	// A stream's buffer is only a part of its connection's, so that one upload to a slow origin holds up no other.
	server.HTTP2 = &http.HTTP2Config{
		MaxConcurrentStreams: 250, MaxReadFrameSize: 16 << 10,
		MaxReceiveBufferPerConnection: 1 << 20, MaxReceiveBufferPerStream: 128 << 10,
	}
}

// Stop turns unready but serves on for drain, while the Service stops sending requests.
// Then it finishes those under way and leaves the channel.
func (p *Pod) Stop(drain time.Duration) {
	p.Draining.Store(true)
	time.Sleep(drain)
	ctx, cancel := context.WithTimeout(context.Background(), shutdownTimeout)
	defer cancel()
	var closing sync.WaitGroup
	closing.Go(func() { p.resp.Shutdown(ctx) })
	if p.warm.offers != nil {
		closing.Go(func() { p.warm.offers.Shutdown(ctx) })
	}
	for _, server := range p.servers {
		closing.Go(func() { _ = server.Shutdown(ctx) }) // release closes what is left
	}
	closing.Wait()
	if p.lane != nil {
		p.lane.Shutdown(ctx)
	}
	p.proxy.Close()
	p.release()
}

func (p *Pod) release() {
	for _, listener := range p.listeners {
		_ = listener.Close()
		for _, conn := range listener.Open() {
			_ = conn.Close()
		}
	}
	if p.implicit != nil {
		p.implicit.Close()
	}
	if p.Cache != nil {
		_ = p.Cache.Close()
	}
	if p.native != nil {
		p.native.Close()
	}
	p.stop()
	for _, server := range p.redis {
		_ = server.client.Close()
	}
	p.workers.Wait()
}
