package proxy

import (
	"strconv"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// cacheStatus is the member of Cache-Status (RFC 9211) for an answer from a page.
func (p *Proxy) cacheStatus(found *outcome) ([]byte, backend.Outcome) {
	result := &found.Result
	if result.Source == cachecore.Hit && result.Err == nil {
		if result.Stale {
			return append(p.appendHit(nil, result), "-stale"...), backend.Stale
		}
		return p.appendHit(nil, result), backend.Hit
	}
	status := []byte("cachetier; fwd=uri-miss")
	if found.hadPrevious || result.Stale {
		status = []byte("cachetier; fwd=stale")
	}
	if found.askedOrigin() && found.originStatus != statusOf(result.Value.Page()) {
		status = strconv.AppendInt(append(status, "; fwd-status="...), int64(found.originStatus), 10)
	}
	switch {
	case result.Source == cachecore.Hit:
		return append(p.appendLevel(status, result), "-stale"...), backend.Stale
	case result.Source == cachecore.Shared:
		return append(status, "; collapsed"...), backend.Collapsed
	case found.failed || len(p.Plan.Levels) == 0:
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
