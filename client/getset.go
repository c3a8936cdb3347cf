package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

const (
	leaseHeader   = "Cache-Lease"
	settleTimeout = 5 * time.Second
)

// GetSet returns the value of key, as JSON. On a miss, one caller in the whole fleet runs load
// while the others wait; if it fails or dies, one of them takes over. A value whose key or tags
// were invalidated during its load is returned, but not stored.
//
// If the tier cannot be reached, GetSet returns that error and does not run load: whether the
// origin can take every caller at once is for you to decide. If only storing fails, it returns
// the loaded value together with the error.
func GetSet[V any](
	ctx context.Context, c *Client, key string, options SetOptions, load func(context.Context) (V, error),
) (V, error) {
	var value V
	item, header, err := c.get(ctx, keyPath(key)+"?lease=true")
	if err == nil {
		if err = json.Unmarshal(item.Value, &value); err != nil {
			err = fmt.Errorf("cachetier: the value of %q does not decode: %w", key, err)
		}
		return value, err
	}
	if header.Get(leaseHeader) == "" {
		return value, err
	}

	held := lease{c, key, header.Get(leaseHeader)}
	renewing, stopRenewing := context.WithCancel(ctx)
	defer stopRenewing()
	go held.renew(renewing, seconds(header.Get("Cache-Lease-TTL"))/3)
	filled := false
	defer func() { // also after a panic
		if !filled {
			held.release(ctx)
		}
	}()
	if value, err = load(ctx); err != nil {
		return value, err
	}
	encoded, err := json.Marshal(value)
	if err != nil {
		return value, fmt.Errorf("cachetier: the value of %q does not encode: %w", key, err)
	}
	options.ContentType = "application/json"
	err = c.put(ctx, key, encoded, options, held.header())
	if refusal, ok := errors.AsType[*Error](err); ok && refusal.Status == http.StatusConflict {
		err = nil
	}
	filled = err == nil
	return value, err
}

type lease struct {
	client     *Client
	key, token string
}

func (l lease) header() http.Header { return http.Header{leaseHeader: {l.token}} }

func (l lease) send(ctx context.Context, method string) {
	// A lease that is not renewed or released runs out, which the fill then shows.
	_, _, _ = l.client.do(ctx, method, "/v1/leases/"+url.PathEscape(l.key), l.header(), nil)
}

func (l lease) renew(ctx context.Context, interval time.Duration) {
	ticker := time.NewTicker(max(interval, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			l.send(ctx, http.MethodPost)
		}
	}
}

func (l lease) release(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), settleTimeout)
	defer cancel()
	l.send(ctx, http.MethodDelete)
}
