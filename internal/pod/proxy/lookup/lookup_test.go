package lookup

import (
	"io"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/test/pagetest"
	"github.com/cachetier/cachetier/test/testenv"
)

type deaf struct{}

func (deaf) QueueHint(int, *message.Header) {}

// finder returns a function that looks up one URL, whose origin answers with the request's Lang and these lines.
func finder(t *testing.T, lines ...string) (*page.Store, func(storedOnly bool, asked ...string) Outcome) {
	store, shared := pagetest.Store(t, nil), NewShared()
	answer := func(r *message.Request) *message.Response { return pagetest.Response(r.Header.Get("Lang"), lines...) }
	return store, func(storedOnly bool, asked ...string) Outcome {
		r := pagetest.Request(t, store, answer, "/", asked...)
		found, err := (&Search{Shared: shared, Page: r.Page, Origin: r, Client: deaf{}}).Find(t.Context(), storedOnly)
		testenv.OK(t, err)
		t.Cleanup(found.Close)
		return found
	}
}

func TestEachVariantIsLoadedOnce(t *testing.T) {
	store, find := finder(t, "Cache-Control: max-age=3600", "Vary: Lang")
	testenv.Equal(t, "what is stored at first", find(true).Value.Page(), nil)
	for _, lang := range []string{"de", "en", "de", "en"} {
		found := find(false, "Lang: "+lang)
		body := found.Value.Body
		if found.Arriving != nil { // a busy machine makes any body slow
			body, _ = io.ReadAll(found.Arriving)
		}
		testenv.Equal(t, "body", string(body), lang)
	}
	testenv.Equal(t, "loads", store.OriginLoads.Load(), 2)
}

func TestAPrivateResponseGoesToItsOwnRequestAlone(t *testing.T) {
	_, find := finder(t, "Cache-Control: private")
	testenv.Equal(t, "the first has a response", find(false).Own != nil, true)
	second := find(false)
	testenv.Equal(t, "the second's response", second.Own, nil)
	testenv.Equal(t, "the second has a page", page.HasResponse(second.Value.Page()), false)
}

func TestOnlyAFewRequestsGoPastALoad(t *testing.T) {
	all := &NewShared().permits
	for credentials, allowed := range map[bool]int{false: 1, true: maxAlone} {
		var last *Permit
		for range allowed {
			last = all.take("k", credentials)
			testenv.Equal(t, "a permit", last != nil, true)
		}
		testenv.Equal(t, "one more", all.take("k", credentials), nil)
		last.Release()
		testenv.Equal(t, "a permit after a release", all.take("k", credentials) != nil, true)
	}
}
