package fill

import (
	"context"
	"errors"
	"hash/crc32"
	"io"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

// castagnoli is summed in hardware, so that a hit on slices stays as fast as a copy.
var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sentBytes sums up what a client has of a body. If another response starts with the same bytes, the client
// may go on with that one whatever its validators are: it then has that response's body, and no mix of two.
type sentBytes struct {
	size int64
	sum  uint32
}

func (s *sentBytes) Write(p []byte) (int, error) {
	s.size, s.sum = s.size+int64(len(p)), crc32.Update(s.sum, castagnoli, p)
	return len(p), nil
}

// skipIn reads that many bytes of a body, and reports whether they are the same.
func (s *sentBytes) skipIn(body io.Reader) bool {
	var again sentBytes
	_, err := io.CopyN(&again, body, s.size)
	return err == nil && again == *s
}

// Open returns the page that the body belongs to, the body as a client is to read it, and its size or -1.
// request is that client's.
func (r *Reader) Open(ctx context.Context, request *origin.Request) (head item.Item, body io.Reader, size int64) {
	head, size = r.transfer.draft.Entry(&page.Load{}, nil), r.transfer.size
	if size < 0 {
		return head, &resumable{ctx: ctx, request: request, head: head.Page(), body: r}, size
	}
	return head, r, size
}

// resumable reads a shared body of unknown size. If that grows too large to keep and this client falls
// behind the others, it asks the origin again, and goes on if the bytes so far are the same.
type resumable struct {
	ctx     context.Context
	request *origin.Request
	head    *item.Page
	body    io.Reader
	sent    sentBytes
}

func (r *resumable) Read(p []byte) (int, error) {
	n, err := r.body.Read(p)
	_, _ = r.sent.Write(p[:n])
	if !errors.Is(err, errFellBehind) {
		return n, err
	}
	x, err := r.request.Get(r.ctx, nil, nil) // it ends with the request
	if err != nil {
		return 0, err
	}
	// It must fit the headers that the client has. Its ETag may be another replica's.
	encoding := page.HeaderOf(r.head).Get("Content-Encoding")
	if x.StatusCode != r.head.Status || x.Header.Get("Content-Encoding") != encoding || !r.sent.skipIn(x.Body) {
		return 0, errFellBehind
	}
	r.body = x.Body
	return r.Read(p)
}

// position is the io.Seeker of a body whose size is known.
type position struct{ offset, size int64 }

func (p *position) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += p.offset
	case io.SeekEnd:
		offset += p.size
	}
	p.offset = offset
	return offset, nil
}

// Sequential serves one range of a body that can only be read in order.
func Sequential(body io.Reader, size int64) io.ReadSeeker {
	return &sequential{position: position{size: size}, body: body}
}

type sequential struct {
	position
	body io.Reader
	read int64
}

func (s *sequential) Read(p []byte) (int, error) {
	if s.offset < s.read {
		return 0, errors.ErrUnsupported
	}
	if _, err := io.CopyN(io.Discard, s.body, s.offset-s.read); err != nil {
		return 0, err
	}
	n, err := s.body.Read(p)
	s.offset += int64(n)
	s.read = s.offset
	return n, err
}
