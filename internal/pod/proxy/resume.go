package proxy

import (
	"errors"
	"hash/maphash"
	"io"
)

// resumable reads a shared body of unknown size. If that grows too large to keep and this client falls
// behind the others, it asks the origin again, and goes on if the bytes so far are the same.
type resumable struct {
	*fetch
	body io.Reader
	read int64
	sum  maphash.Hash
}

func (r *resumable) Read(p []byte) (int, error) {
	n, err := r.body.Read(p)
	r.read += int64(n)
	_, _ = r.sum.Write(p[:n])
	if !errors.Is(err, errFellBehind) {
		return n, err
	}
	x, err := r.get(r.client.context(), r.loadHeader()) // it ends with the request
	if err != nil {
		return 0, err
	}
	var again maphash.Hash
	again.SetSeed(r.sum.Seed())
	if _, err := io.CopyN(&again, x.Body, r.read); err != nil || again.Sum64() != r.sum.Sum64() || r.differs(x) {
		return 0, errFellBehind
	}
	r.body = x.Body
	return r.Read(p)
}

// differs reports whether a response is not the one whose headers the client has.
func (r *resumable) differs(x *exchange) bool {
	sent := r.client.Header()
	return x.StatusCode != int(r.client.status.Load()) || x.Header.Get("Etag") != sent.Get("Etag") ||
		x.Header.Get("Content-Encoding") != sent.Get("Content-Encoding")
}
