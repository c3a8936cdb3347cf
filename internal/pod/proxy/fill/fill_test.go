package fill

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/test/pagetest"
	"github.com/cachetier/cachetier/test/testenv"
)

// arriving returns a transfer of unknown size, and the origin's end of it.
func arriving(t *testing.T) (*transfer, *Reader, *io.PipeWriter) {
	near, far := io.Pipe()
	answer := func(*message.Request) *message.Response {
		return &message.Response{StatusCode: http.StatusOK, Header: pagetest.Header(), Body: near, ContentLength: -1}
	}
	r := pagetest.Request(t, pagetest.Store(t, nil), answer, "/")
	x, err := r.Get(t.Context(), nil, nil)
	testenv.OK(t, err)
	started, first := startTransfer(r, x, r.Page.Draft(x.Head(), nil, false))
	return started, first, far
}

func TestAReaderThatJoinsLateGetsTheWholeBody(t *testing.T) {
	started, first, far := arriving(t)
	_, _ = io.WriteString(far, "ab")
	_, err := io.ReadFull(first, make([]byte, 2))
	testenv.OK(t, err)
	late := started.join()
	_, _ = io.WriteString(far, "cd")
	testenv.OK(t, far.Close())
	<-started.collected
	started.finish()
	body, err := io.ReadAll(late)
	testenv.OK(t, err)
	testenv.Equal(t, "body", string(body), "abcd")
}

func TestABodyThatOutgrowsAPagePassesThrough(t *testing.T) {
	started, first, far := arriving(t)
	const size = 100_000
	go func() {
		_, _ = far.Write(make([]byte, size))
		_ = far.Close()
	}()
	<-started.collected
	testenv.Equal(t, "it passes through", PassesThrough(started.err), true)
	testenv.Equal(t, "a reader that joins now", started.join(), nil)
	n, err := io.Copy(io.Discard, first)
	testenv.OK(t, err)
	testenv.Equal(t, "bytes", n, size)
}

func TestOnlyABodyWithTheSameStartGoesOn(t *testing.T) {
	var sent sentBytes
	_, _ = sent.Write([]byte("abc"))
	for body, want := range map[string]bool{"abcdef": true, "abXdef": false, "ab": false} {
		testenv.Equal(t, body, sent.skipIn(strings.NewReader(body)), want)
	}
}
