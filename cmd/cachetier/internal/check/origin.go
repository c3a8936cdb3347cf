package check

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore/redisnode"
	"github.com/cachetier/cachetier/internal/pod/needs"
	"github.com/cachetier/cachetier/internal/pod/proxy"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin/transport"
	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/report"
)

const longestOriginWait = 10 * time.Second

// ofOrigins returns the tier's own origin, and each other that a rule names.
func ofOrigins(settings *plan.Origin, authority string) (subjects []*subject) {
	var seen []string
	for _, rule := range append([]plan.Rule{{}}, settings.Rules...) {
		origin := *settings
		origin.URL, origin.Timeout = cmp.Or(rule.URL, origin.URL), cmp.Or(rule.Timeout, origin.Timeout)
		if slices.Contains(seen, origin.URL) {
			continue
		}
		if rule.Host != "" && len(origin.Hosts) > 0 {
			origin.Hosts = []string{rule.Host}
		}
		try := func(ctx context.Context) needs.Findings { return tryOrigin(ctx, &origin, authority) }
		seen, subjects = append(seen, origin.URL), append(subjects, &subject{name: "origin " + origin.URL, try: try})
	}
	return subjects
}

// tryOrigin sends one HEAD for the base URL, and follows no redirect.
func tryOrigin(ctx context.Context, origin *plan.Origin, authority string) needs.Findings {
	patience := longestOriginWait
	if origin.Timeout > 0 {
		patience = min(patience, origin.Timeout)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	f := needs.Finding{Need: "an answer to HEAD /", Weight: needs.Important, Tried: true}
	fail := func(format string, args ...any) { f.Failure = &report.Failure{Message: fmt.Sprintf(format, args...)} }
	status, err := head(ctx, origin, authority, patience)
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, speaksPlainly := errors.AsType[tls.RecordHeaderError](err)
	netErr, _ := errors.AsType[net.Error](err)
	switch {
	case untrusted:
		fail("has a certificate that is not trusted (%v); check origin.url and origin.caSecretRef", err)
	case speaksPlainly:
		fail("does not speak TLS; check the scheme and port in origin.url")
	case err != nil && (ctx.Err() != nil || netErr != nil && netErr.Timeout()):
		fail("does not answer within %s; check origin.url, and that it runs", patience)
	case err != nil:
		fail("does not answer (%v); check origin.url, and that it runs", err)
	case status >= http.StatusInternalServerError && status != http.StatusNotImplemented:
		fail("answers %d; see its own log", status)
	case slices.Contains([]int{http.StatusBadRequest, http.StatusForbidden, http.StatusMisdirectedRequest}, status):
		f.Weight = needs.Optional
		fail("answers %d; unless it does so only for /, check origin.url and origin.hosts", status)
	default:
		f.Need += fmt.Sprintf(" (%d)", status)
	}
	return needs.Findings{f}
}

func head(ctx context.Context, origin *plan.Origin, authority string, patience time.Duration) (status int, err error) {
	base, err := url.Parse(origin.URL)
	if err != nil {
		return 0, err
	}
	request := &message.Request{Method: http.MethodHead, Target: base.EscapedPath() + "/", Header: message.NewHeader(1)}
	request.Header.Set("User-Agent", "cachetier-check")
	if i := slices.IndexFunc(origin.Hosts, func(host string) bool { return !strings.Contains(host, "*") }); i >= 0 {
		request.Host = origin.Hosts[i]
	}
	connections := transport.New(transport.Options{
		Origin: base, TLS: redisnode.Trusting(authority, ""),
		Timeout: patience, MaxHeaderSize: 2 * proxy.MaxHeaderSize,
	})
	defer connections.Close()
	response, err := connections.RoundTrip(ctx, request, nil)
	if err != nil {
		return 0, err
	}
	return response.StatusCode, response.Body.Close()
}
