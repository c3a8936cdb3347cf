package proxy

import (
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// upload is a request's body that knows whether it has been read to its end.
type upload struct {
	io.ReadCloser
	ended atomic.Bool
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.ReadCloser.Read(p)
	if err != nil {
		u.ended.Store(true)
	}
	return n, err
}

// discard reads on after an early answer. Closing with input unread resets the connection, and a
// client that sends everything before it reads would never see that answer.
func (c *client) discard(u *upload) {
	const pause, longest = time.Second, 10 * time.Second
	control := http.NewResponseController(c.ResponseWriter)
	if control.Flush() != nil {
		return
	}
	for end := time.Now().Add(longest); !u.ended.Load() && time.Now().Before(end); {
		_ = control.SetReadDeadline(time.Now().Add(pause))
		_, _ = io.CopyN(io.Discard, u, 32<<10) // any error ends the upload
	}
}
