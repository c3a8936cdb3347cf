package keyapi

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
)

const (
	leaseHeader        = "Cache-Lease"
	maxContentTypeSize = 256
)

var errNoSuchKey = problem.New(http.StatusNotFound, "no such key")

func seconds(d time.Duration) string {
	return strconv.FormatFloat(d.Round(time.Millisecond).Seconds(), 'f', -1, 64)
}

func (a *API) engineKey(key string) string { return item.KeyIn(a.Database, key) }

func (a *API) get(w http.ResponseWriter, r request) error {
	wantsLease, err := strconv.ParseBool(cmp.Or(r.query.Get("lease"), "false"))
	if err != nil {
		return problem.New(http.StatusBadRequest, "lease must be true or false")
	}
	var result cachecore.Result[item.Item]
	var token string
	if wantsLease {
		result, token, err = a.Leases.Acquire(r.Context(), a.engineKey(r.key))
	} else {
		result, err = a.Keys.Lookup(r.Context(), a.engineKey(r.key))
	}
	a.APIReads.CountRead(err == nil && token == "", result.Source)
	a.Insights.Read(a.engineKey(r.key), insights.OutcomeOf(err == nil && token == "", &result))
	header := w.Header()
	switch {
	case token != "":
		header.Set(leaseHeader, token)
		header.Set("Cache-Lease-TTL", seconds(a.Plan.Herd.LeaseTTL))
		return errNoSuchKey
	case errors.Is(err, cachecore.ErrNotFound):
		return errNoSuchKey
	case err != nil:
		return err
	}
	header.Set("Content-Type", cmp.Or(result.Value.ContentType(), item.Untyped))
	header.Set("Content-Length", strconv.Itoa(len(result.Value.Body)))
	header.Set("X-Content-Type-Options", "nosniff")
	if result.TTL > 0 {
		header.Set("Cache-TTL", seconds(result.TTL))
	}
	_, _ = w.Write(result.Value.Body)
	return nil
}

func (a *API) put(w http.ResponseWriter, r request) error {
	lifetime, err := statedLifetime(r)
	if err != nil {
		return err
	}
	contentType := r.Header.Get("Content-Type")
	if len(contentType) > maxContentTypeSize {
		return problem.New(http.StatusBadRequest, "a content type has at most %d bytes", maxContentTypeSize)
	}
	if contentType == item.Untyped {
		contentType = ""
	}
	hold := a.Budget.Hold()
	defer hold.Release()
	body, err := readBody(w, r, &hold, a.Plan.MaxValueSize)
	if err != nil {
		return err
	}
	key, tags := a.engineKey(r.key), r.query["tag"]
	value, lifetime := a.Expiring(item.Typed(body, contentType), lifetime, 0)
	a.Insights.Write(key)
	if tokens, leased := r.Header[leaseHeader]; leased {
		return noContent(w, a.Leases.Fill(r.Context(), key, tokens[0], value, lifetime, tags...))
	}
	return noContent(w, a.Keys.Set(r.Context(), key, value, lifetime, tags...))
}

// statedLifetime is zero if the request has none.
func statedLifetime(r request) (time.Duration, error) {
	if !r.query.Has("ttl") {
		return 0, nil
	}
	lifetime, err := time.ParseDuration(r.query.Get("ttl"))
	if err != nil || lifetime <= 0 {
		return 0, problem.New(http.StatusBadRequest, "ttl must be a positive duration such as 30s or 5m, not %q",
			r.query.Get("ttl"))
	}
	return lifetime, nil
}

func readBody(w http.ResponseWriter, r request, hold *intake.Hold, limit int64) ([]byte, error) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(intake.TransferTimeout))
	body, err := hold.ReadAll(r.Context(), r.Body, r.ContentLength, limit)
	switch {
	case errors.Is(err, intake.ErrTooLarge):
		return nil, problem.New(http.StatusRequestEntityTooLarge, "the body is larger than the limit of %d bytes", limit)
	case err != nil && !errors.Is(err, intake.ErrBusy):
		return nil, problem.New(http.StatusBadRequest, "the body did not arrive whole: %v", err)
	}
	return body, err
}

func (a *API) delete(w http.ResponseWriter, r request) error {
	key := a.engineKey(r.key)
	a.Insights.Write(key)
	return noContent(w, a.Keys.Invalidate(r.Context(), key))
}

// onLease is the handler of a change to the lease that a request names.
func onLease(change func(leases backend.Leases, ctx context.Context, key, token string) error) handler {
	return func(a *API, w http.ResponseWriter, r request) error {
		token := r.Header.Get(leaseHeader)
		if token == "" {
			return problem.New(http.StatusBadRequest, "send the lease in the %s header", leaseHeader)
		}
		return noContent(w, change(a.Leases, r.Context(), a.engineKey(r.key), token))
	}
}
