package proxy

import (
	"bytes"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// IdleTimeout ends a connection that sends no request, or does not take a stored response, for this long.
const IdleTimeout = 2 * time.Minute

// respond answers from a page.
func (f *fetch) respond(w http.ResponseWriter, r *http.Request, result cachecore.Result[item.Item], failed bool) {
	page, body := result.Value.Page(), result.Value.Body
	status, outcome := f.cacheStatus(&result, failed)
	f.ProxyReads.Count(outcome)
	if outcome == backend.Hit && f.Lane != nil && f.Lane.takeOver(w, r, &result) {
		return
	}
	header := addHead(w.Header(), page)
	header.Add("Cache-Status", string(status))
	if age := ageInSeconds(&result); age > 0 || result.Source == cachecore.Hit {
		header.Set("Age", strconv.FormatInt(age, 10))
	}
	if _, typed := header["Content-Type"]; !typed {
		header["Content-Type"] = nil // or net/http would guess one
	}
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(IdleTimeout)) // without it, only the bound is lost

	switch {
	case page.Status == http.StatusOK && notModified(r.Header, header):
		w.WriteHeader(http.StatusNotModified)
	case page.Status == http.StatusOK && r.Method == http.MethodGet && servesRange(r.Header):
		modified, _ := httpDate(header.Get("Last-Modified"))
		r.Header.Del("If-None-Match")
		r.Header.Del("If-Modified-Since")
		http.ServeContent(w, r, "", modified, bytes.NewReader(body))
	default:
		if page.Status != http.StatusNoContent {
			header.Set("Content-Length", strconv.Itoa(len(body)))
		}
		w.WriteHeader(page.Status)
		_, _ = w.Write(body) // a client that has gone needs no answer
	}
}

// servesRange is false for a Range that must be ignored (RFC 9110, section 14.2), or may be.
func servesRange(request http.Header) bool {
	const maxRanges = 16
	ranges := request.Get("Range")
	return len(ranges) > 6 && ranges[:6] == "bytes=" && len(members([]string{ranges})) <= maxRanges
}

func ageInSeconds(result *cachecore.Result[item.Item]) int64 {
	return int64((result.Value.Page().Age + result.Age) / time.Second)
}

// notModified evaluates a client's conditions against a stored page (RFC 9111, section 4.3.2).
func notModified(request, stored http.Header) bool {
	if tags := members(request["If-None-Match"]); len(tags) > 0 {
		return slices.ContainsFunc(tags, func(tag string) bool { return tag == "*" || sameEntity(tag, stored.Get("Etag")) })
	}
	since, asked := httpDate(request.Get("If-Modified-Since"))
	modified, known := httpDate(stored.Get("Last-Modified"))
	if !known {
		modified, known = httpDate(stored.Get("Date"))
	}
	return asked && known && !modified.After(since)
}

func (f *fetch) asked() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.originStatus != 0
}

// cacheStatus is the member of Cache-Status (RFC 9211) for an answer from a page.
func (f *fetch) cacheStatus(result *cachecore.Result[item.Item], failed bool) ([]byte, backend.Outcome) {
	if result.Source == cachecore.Hit && result.Err == nil {
		if result.Stale {
			return append(f.appendHit(nil, result), "-stale"...), backend.Stale
		}
		return f.appendHit(nil, result), backend.Hit
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	status := []byte("cachetier; fwd=uri-miss")
	if f.hadPrevious || result.Stale {
		status = []byte("cachetier; fwd=stale")
	}
	if f.originStatus != 0 && f.originStatus != result.Value.Page().Status {
		status = strconv.AppendInt(append(status, "; fwd-status="...), int64(f.originStatus), 10)
	}
	switch {
	case result.Source == cachecore.Hit:
		return append(f.appendLevel(status, result), "-stale"...), backend.Stale
	case result.Source == cachecore.Shared:
		return append(status, "; collapsed"...), backend.Collapsed
	case failed || len(f.Plan.Levels) == 0:
		return status, backend.Miss
	default:
		return append(status, "; stored"...), backend.Miss
	}
}

func (p *Proxy) appendHit(b []byte, result *cachecore.Result[item.Item]) []byte {
	return p.appendLevel(append(b, "cachetier; hit"...), result)
}

func (p *Proxy) appendLevel(b []byte, result *cachecore.Result[item.Item]) []byte {
	ttl := int64(result.TTL / time.Second)
	if result.Stale {
		ttl-- // rounded down, so that a stale page always shows less than zero
	}
	b = strconv.AppendInt(append(b, "; ttl="...), ttl, 10)
	return append(append(b, "; detail="...), p.Plan.Levels[result.Level].Kind()...)
}
