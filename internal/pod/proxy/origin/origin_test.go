package origin_test

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/test/pagetest"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestALoadSendsOnlyWhatMayChooseAPage(t *testing.T) {
	var sent *message.Request
	answer := func(r *message.Request) *message.Response {
		sent = &message.Request{Target: r.Target, Header: new(message.Header).AddLines(r.Header.AppendLines(nil))}
		return &message.Response{Header: pagetest.Header(), Body: http.NoBody}
	}
	x, err := pagetest.Request(t, pagetest.Store(t, nil), answer, "/a?b", "Lang: de", "Range: bytes=1-", "Via: 1.1 a",
		"X-Forwarded-For: 192.0.2.9", "Authorization: Bearer token", "Accept-Encoding: zstd, gzip").Get(t.Context(), nil, nil)
	testenv.OK(t, err)
	x.Close()
	testenv.Equal(t, "target", sent.Target, "/base/a?b")
	testenv.Equal(t, "header", string(sent.Header.AppendLines(nil)), "Lang: de\r\nAccept-Encoding: gzip\r\n"+
		"Surrogate-Capability: cachetier=\"Surrogate/1.0\"\r\nX-Forwarded-For: 192.0.2.1\r\n")
}

func TestEachOriginHasItsOwnHealth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failing, other := origin.Origin{Health: &origin.Health{}}, origin.Origin{Health: &origin.Health{}}
		for range 3 {
			testenv.Equal(t, "before the third failure", failing.Health.WhyFailing(), "")
			failing.Health.Note(origin.BadGateway("down"))
			other.Health.Note(context.Canceled)
		}
		testenv.Equal(t, "after it", failing.Health.WhyFailing(), "down")
		testenv.Equal(t, "the other", other.Health.WhyFailing(), "")
		time.Sleep(time.Hour)
		testenv.Equal(t, "much later", failing.Health.WhyFailing(), "")
	})
}
