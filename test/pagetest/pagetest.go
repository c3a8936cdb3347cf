// Package pagetest gives the proxy's packages a store and an origin, with no pod around them.
package pagetest

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// Store has one level of memory. change, unless it is nil, adjusts the plan first.
func Store(t testing.TB, change func(*plan.Plan)) *page.Store {
	t.Helper()
	const memory = 1 << 20
	cache, err := cachecore.New(cachecore.Options[item.Item]{
		Store: cachecore.Memory(cachecore.MemoryOptions{MaxBytes: memory}), Codec: item.Codec{}, Size: item.Size,
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cache.Close() })
	b := &backend.Backend{
		Cache: cache, Budget: intake.NewBudget(memory), Log: slog.New(slog.DiscardHandler), ProxyReads: backend.NewTally(),
		Plan: &plan.Plan{
			MaxValueSize: 1 << 10, Levels: []plan.Level{{Memory: &plan.Memory{MaxBytes: memory}}},
			Origin: &plan.Origin{URL: "http://origin.invalid/base", Timeout: time.Minute},
		},
	}
	b.Credentials.Store(&credentials.Bundle{Token: "token"})
	if change != nil {
		change(b.Plan)
	}
	return page.NewStore(t.Context(), b, nil)
}

// Header takes lines such as "Name: value".
func Header(lines ...string) *message.Header {
	return new(message.Header).AddLines([]byte(strings.Join(lines, "\r\n")))
}

// Answer stands in for the connections to an origin, so that nothing is dialled.
type Answer func(*message.Request) *message.Response

// RoundTrip implements origin.RoundTripper.
func (a Answer) RoundTrip(_ context.Context, r *message.Request, _ message.Hints) (*message.Response, error) {
	return a(r), nil
}

// Response is a 200 with this body.
func Response(body string, lines ...string) *message.Response {
	return &message.Response{
		StatusCode: http.StatusOK, Header: Header(lines...),
		Body: io.NopCloser(strings.NewReader(body)), ContentLength: int64(len(body)),
	}
}

// Request is a GET from 192.0.2.1, ready to be looked up, whose origin gives that answer.
func Request(t testing.TB, store *page.Store, answer Answer, target string, lines ...string) *origin.Request {
	t.Helper()
	o, err := origin.New(store.Plan.Origin.URL, store.Plan.Origin.Timeout, nil)
	if err != nil {
		t.Fatal(err)
	}
	o.Transport = answer
	r := &origin.Request{
		Origin: o, Page: &page.Request{Resource: store.Resource(page.Site{}, target)},
		Peer: "192.0.2.1:4000", Header: Header(lines...),
	}
	r.Scrub(false)
	r.Page.SetHeader(r.Header)
	return r
}
