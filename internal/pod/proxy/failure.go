package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
)

// errorResponse is a server error that states no lifetime. As an error it is retried, may be masked
// by a stale page, and is shared only by those who waited for it. A private one has an empty page.
type errorResponse struct {
	item.Item
	status int
}

func (e *errorResponse) Error() string { return fmt.Sprintf("the origin answered %d", e.status) }

func privateError(status int) *errorResponse {
	return &errorResponse{item.Paged(&item.Page{}, nil), status}
}

func isServerError(status int) bool { return status == 500 || status >= 502 && status <= 504 }

// noResponse is a failure to get a response from the origin. Its text is fit for any client.
type noResponse struct {
	status int
	text   string
	// network is the cause if that is the network's. It has addresses, and is for the log alone. Other
	// causes are dropped, since they may quote the response.
	network *net.OpError
}

func (e *noResponse) Error() string { return e.text }

// failure describes an error of the transport. It prefers a deadline to the cancellation that it caused.
func (p *Proxy) failure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		err = ctx.Err()
	}
	e := &noResponse{status: http.StatusBadGateway, text: "the origin failed: " + describeFailure(err)}
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		e.status = http.StatusGatewayTimeout
		e.text = fmt.Sprintf("the origin did not answer within %s", p.Plan.Origin.Timeout)
	}
	e.network, _ = errors.AsType[*net.OpError](err)
	return e
}

func describeFailure(err error) string {
	_, badName := errors.AsType[*net.DNSError](err)
	_, badCertificate := errors.AsType[*tls.CertificateVerificationError](err)
	errno, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case badName:
		return "its name does not resolve"
	case badCertificate:
		return "its certificate is not valid for it, or not from a trusted authority"
	case fromSystem:
		return errno.Error()
	case errors.Is(err, io.ErrUnexpectedEOF):
		return "its response was cut short"
	case errors.Is(err, io.EOF):
		return "it closed the connection without an answer"
	case errors.Is(err, context.Canceled):
		return "the request was cancelled"
	case strings.Contains(err.Error(), "headers exceeded"):
		return "its headers are too large"
	case strings.Contains(err.Error(), "tls:"):
		return "the TLS handshake failed"
	default:
		return "it sent no valid HTTP response"
	}
}

// forClient keeps the addresses of the origin and of Redis out of an error on the proxy port.
func forClient(err error) error {
	if e, ok := errors.AsType[*noResponse](asLocal(err)); ok {
		return problem.New(e.status, "%s", e.text)
	}
	if errors.Is(err, cachecore.ErrUnavailable) {
		return problem.New(http.StatusServiceUnavailable, "a Redis level of the tier is unavailable")
	}
	return err
}

// logFailure leaves out the query and all headers, which may hold credentials.
func (r *resource) logFailure(message string, err error) {
	path, _, _ := strings.Cut(r.target, "?")
	line := r.Log.With("path", path, "error", err.Error())
	if r.site.host != "" {
		line = line.With("host", r.site.host)
	}
	if e, ok := errors.AsType[*noResponse](err); ok && e.network != nil {
		line = line.With("cause", e.network.Error())
	}
	line.Error(message)
}
