package reply_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/cachetier/cachetier/internal/pod/proxy/reply"
	"github.com/cachetier/cachetier/test/pagetest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestAClientGetsWhatItsConditionsAndRangeAskFor(t *testing.T) {
	store := pagetest.Store(t, nil)
	for asked, want := range map[string]string{
		"":                                    "200 hello",
		`If-None-Match: "a"`:                  "304 ",
		"Range: bytes=1-2":                    "206 el",
		"Range: bytes=-0":                     "416 invalid range: failed to overlap\n",
		"Range: bytes=1-2\r\nIf-Range: \"b\"": "200 hello",
	} {
		for _, body := range []io.Reader{strings.NewReader("hello"), iotest.OneByteReader(strings.NewReader("hello"))} {
			r, got := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
			pagetest.Header(asked).CopyTo(r.Header)
			reply.ServeStandard(got, r, store, func(_ context.Context, w *reply.Writer) {
				w.Header().Set("Etag", `"a"`)
				w.Send(http.StatusOK, body, 5)
			})
			testenv.Equal(t, asked, fmt.Sprint(got.Code, " ", got.Body), want)
		}
	}
}

type statuses struct {
	http.ResponseWriter
	sent []int
}

func (s *statuses) WriteHeader(status int) { s.sent = append(s.sent, status) }

func TestNoHintFollowsTheEndOfHints(t *testing.T) {
	got := &statuses{ResponseWriter: httptest.NewRecorder()}
	r := httptest.NewRequest(http.MethodGet, "/", nil)
	reply.ServeStandard(got, r, pagetest.Store(t, nil), func(_ context.Context, w *reply.Writer) {
		w.QueueHint(http.StatusContinue, nil)
		w.QueueHint(http.StatusEarlyHints, pagetest.Header("Link: </a>"))
		w.EndHints()
		w.QueueHint(http.StatusEarlyHints, nil)
		w.EndHints()
		w.WriteHeader(http.StatusOK)
	})
	testenv.Equal(t, "statuses", fmt.Sprint(got.sent), "[103 200]")
	testenv.Equal(t, "the final response's Link", got.Header().Get("Link"), "")
}
