package page

import (
	"context"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Access is one line of the access log. It has no query and no other header, since those may hold credentials.
type Access struct {
	Peer               string
	ForwardedFor       []string
	Method, Host, Path string
	Began              time.Time

	Status      int
	Bytes       int64
	CacheStatus string
}

// LogAccess needs an AccessLog. It keeps none of the strings.
func (s *Store) LogAccess(a *Access) {
	s.AccessLog.LogAttrs(context.Background(), slog.LevelInfo, "request",
		slog.String("client", s.Sites.visitor(Hops(a.Peer, a.ForwardedFor))), slog.String("method", a.Method),
		slog.String("host", a.Host), slog.String("path", a.Path), slog.Int("status", a.Status), slog.Int64("bytes", a.Bytes),
		slog.Float64("seconds", time.Since(a.Began).Seconds()), slog.String("cache", a.CacheStatus))
}

// Hops returns the addresses in the lines of X-Forwarded-For, and then the peer's.
func Hops(peer string, forwardedFor []string) []string {
	hops := rfc9111.Split(forwardedFor)
	if address, _, err := net.SplitHostPort(peer); err == nil {
		return append(hops, address)
	}
	return hops
}

// visitor is the nearest hop that is not a trusted proxy.
func (s Sites) visitor(hops []string) (address string) {
	for _, hop := range slices.Backward(hops) {
		if _, err := netip.ParseAddr(hop); err != nil {
			break
		}
		address = hop
		if !s.Trusts(net.JoinHostPort(hop, "0")) {
			break
		}
	}
	return address
}
