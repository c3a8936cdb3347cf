// Package redisclient turns a plan's server into a Redis client, and that client's errors into advice.
package redisclient

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// Route is the way to one of a plan's servers. Its Node has the first address.
type Route struct {
	redisnode.Node
	Server plan.Server
	// first is the login that the process began with.
	first credentials.Login
}

// RouteTo asks login at each new connection, so that a rotated password needs no restart.
func RouteTo(server plan.Server, login func() credentials.Login) Route {
	// A server that stands in for a managed Redis under `cachetier run` counts as one.
	isManaged := server.IsManaged() || server.Managed != nil
	dialer := &redisnode.Dialer{AwaitsHandover: isManaged && !server.IsManagedCluster()}
	r := Route{Server: server, first: login(), Node: redisnode.Node{
		Address: server.Addresses[0], Dial: dialer.Dial,
		Login: func() (string, string) {
			current := login()
			return current.Username, current.Password
		},
	}}
	if server.TLS != nil {
		dialer.TLS = func() *tls.Config {
			current := login()
			if !isManaged { // a user's new authority comes with a rollout, which stops if it is wrong
				current.CA = r.first.CA
			}
			return tlsOf(server, current)
		}
	}
	if server.HasMembers() {
		// While the mode changes, the Service still leads to the standalone server.
		addresses := slices.Compact(slices.Concat(server.Members, server.Addresses))
		r.Dial = dialer.ToMaster(addresses, func() string { return login().Password })
	}
	return r
}

func tlsOf(server plan.Server, login credentials.Login) *tls.Config {
	config := redisnode.Trusting(login.CA, server.TLS.ServerName)
	if server.HasMembers() { // the members share the certificate of the Service
		config.ServerName, _, _ = net.SplitHostPort(server.Addresses[0])
	}
	if login.Cert != "" {
		// Unlike Certificates, this offers it whichever authorities the server names.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			certificate, err := tls.X509KeyPair([]byte(login.Cert), []byte(login.Key))
			return &certificate, err
		}
	}
	return config
}

// SentinelLogin is the Login of the server's Sentinels.
func (r Route) SentinelLogin() (user, password string) {
	return r.first.SentinelUsername, r.first.SentinelPassword
}

// Pool returns a client for the server's mode, which the caller must close.
func (r Route) Pool() redis.UniversalClient {
	options := r.Options()
	options.Addrs, options.DB, options.MasterName = r.Server.Addresses, int(r.Server.DB), r.Server.MasterName
	options.IsClusterMode = r.Server.Mode == v1alpha1.Cluster
	options.SentinelUsername, options.SentinelPassword = r.SentinelLogin()
	if r.Server.TLS != nil {
		// The dialer has its own. This one has a Cluster client choose each node's TLS port.
		options.TLSConfig = &tls.Config{}
	}
	if options.IsClusterMode {
		cluster := options.Cluster()
		cluster.ClusterSlots = r.ClusterSlots(r.Server.Addresses, r.Server.TLS != nil)
		return redis.NewClusterClient(cluster)
	}
	return redis.NewUniversalClient(options)
}

// Classify returns nil for nil. Its message quotes nothing of the error but a code, so it has no key or password.
func Classify(err error) *report.Failure {
	if err == nil {
		return nil
	}
	failure := func(reason, message string) *report.Failure { return &report.Failure{Reason: reason, Message: message} }
	says := func(text string) bool { return strings.Contains(err.Error(), text) }
	isReply := redisnode.IsReply(err)
	dnsErr, _ := errors.AsType[*net.DNSError](err)
	switch refusal := redisnode.RefusalOf(err); {
	case refusal == redisnode.WrongPassword:
		return failure(report.ReasonAuthFailed, "refused the password; check the Secret in credentialsSecretRef")
	case refusal == redisnode.UnknownAuth:
		return failure(report.ReasonAuthFailed, "has renamed or removed AUTH; use a server that has it, or no password")
	case refusal == redisnode.NoPassword:
		return failure(report.ReasonAuthFailed, "wants a password; set credentialsSecretRef")
	case refusal == redisnode.UnknownCommand || refusal == redisnode.NotInScripts:
		return failure(report.ReasonCommandMissing, "lacks a command that the tier needs; `cachetier check` names it")
	case refusal.OfCommand():
		return failure(report.ReasonDenied, "denied a command, key or channel; widen the user's ACL")
	case says("tls: certificate required") || says("tls: unknown certificate authority") || says("tls: bad certificate"):
		return failure(report.ReasonTLSFailed,
			"refused the TLS handshake for want of a client certificate that it trusts; check tls.clientCertSecretRef")
	case isReply && says("OOM "):
		return failure(report.ReasonRedisError, "is full and evicts nothing; raise its maxmemory, or set a maxmemory-policy")
	case isReply && says("READONLY "):
		return failure(report.ReasonRedisError, "is a read-only replica; use the master's address")
	case says("tls:") || says("x509:"):
		return failure(report.ReasonTLSFailed, "failed the TLS handshake; check external.tls and its caSecretRef")
	case isReply:
		code, _, _ := strings.Cut(err.Error(), " ")
		return failure(report.ReasonRedisError, "answers with the error "+code+"; see the pod's log")
	case dnsErr != nil && dnsErr.IsNotFound:
		return failure(report.ReasonUnreachable, "has a name that does not resolve; check its address")
	default:
		return failure(report.ReasonUnreachable, "does not answer; check its address, its TLS setting, and that it runs")
	}
}
