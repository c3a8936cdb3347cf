package proxy

import (
	"bytes"
	"context"
	"io"
	"net/http"

	"github.com/cachetier/cachetier/internal/pod/item"
)

// validate gets the response, and if the origin confirms the previous page, makes one of that.
func (l *lookup) validate(ctx context.Context, previous *item.Item) (*exchange, error) {
	header, stored := l.loadHeader(), http.Header{}
	if previous != nil {
		page := previous.Page()
		if page != nil && page.Has(item.Renewable) && l.concerns(page) && l.mayHave(page) {
			addHead(stored, page)
		}
	}
	if tag := stored.Get("Etag"); tag != "" {
		header.Set("If-None-Match", tag)
	}
	if modified := stored.Get("Last-Modified"); modified != "" {
		header.Set("If-Modified-Since", modified)
	}
	x, err := l.get(ctx, header)
	l.note(x, len(stored) > 0)
	if err != nil || x.StatusCode != http.StatusNotModified || !hasValidator(stored) {
		return x, err
	}
	if tag := x.Header.Get("Etag"); tag != "" && stored.Get("Etag") != "" && !sameEntity(tag, stored.Get("Etag")) {
		x.close() // it confirms some other page (RFC 9111, section 4.3.4)
		return l.validate(ctx, nil)
	}
	_ = x.Body.Close()
	x.confirmed = previous.Page()
	x.StatusCode, x.Header = statusOf(x.confirmed), freshened(x.confirmed, x.Header)
	x.Body, x.ContentLength = io.NopCloser(bytes.NewReader(previous.Body)), int64(len(previous.Body))
	return x, nil
}
