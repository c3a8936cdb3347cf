package testenv

import (
	"crypto/tls"
	"net"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

func init() { logging.Disable() }

// Redis is one redis-server.
type Redis struct {
	*Process
	Addr string
	tls  *tls.Config
}

type overTLS struct {
	T
	certificate Certificate
}

// OverTLS returns a T for which every Redis that is started speaks only TLS.
func OverTLS(t T, certificate Certificate) T { return overTLS{t, certificate} }

// StartRedis starts a server with no persistence, and the given settings.
func StartRedis(t T, settings ...string) *Redis {
	t.Helper()
	return startServer(t, nil, append([]string{"--save", "", "--repl-diskless-sync-delay", "0"}, settings...))
}

func startServer(t T, before, after []string) *Redis {
	t.Helper()
	addr := FreeAddr(t)
	argv := append(append([]string{"redis-server"}, before...), "--bind", "127.0.0.1", "--port", Port(addr))
	r := &Redis{Addr: addr}
	if secure, ok := t.(overTLS); ok {
		r.tls = Trusting(secure.certificate)
		cert, key := WriteFile(t, "cert", secure.certificate.Cert), WriteFile(t, "key", secure.certificate.Key)
		argv = append(argv, "--port", "0", "--tls-port", Port(addr),
			"--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert,
			"--tls-auth-clients", "no", "--tls-replication", "yes", "--tls-cluster", "yes")
	}
	r.Process = NewProcess(t, append(argv, after...)...)
	r.Start()
	return r
}

// Port is the port of an address from FreeAddr.
func Port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}

// Start runs the server, empty, and waits for it.
func (r *Redis) Start() {
	r.t.Helper()
	r.Process.Start()
	AwaitPort(r.t, r.Addr)
}

// Client returns a new client, which is closed with the test.
func (r *Redis) Client(t T) *redis.Client { return newClient(t, r.Addr, r.tls) }

// Client returns a client that notices failures at once, and is closed with the test.
func Client(t T, addr string) *redis.Client { return newClient(t, addr, nil) }

func newClient(t T, addr string, config *tls.Config) *redis.Client {
	return closing(t, redis.NewClient(&redis.Options{
		Addr: addr, TLSConfig: config, ContextTimeoutEnabled: true, DialerRetries: 1,
	}))
}

func closing[C redis.UniversalClient](t T, client C) C {
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func must(t T, command redis.Cmder) {
	t.Helper()
	if err := command.Err(); err != nil {
		t.Fatalf("%v: %v", command.Args(), err)
	}
}
