package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// Explanation says in words what the cache does with a GET. docs/openapi.yaml describes it.
type Explanation struct {
	// URL is what the origin is asked for.
	URL string `json:"url"`
	// Cacheable is set if requests like this one are answered from the cache, and Stored if that is so now.
	Cacheable bool `json:"cacheable"`
	Stored    bool `json:"stored"`
	Status    int  `json:"status,omitempty"`
	// TTLSeconds is how much longer the response is fresh.
	TTLSeconds float64  `json:"ttlSeconds"`
	Reason     string   `json:"reason"`
	Advice     string   `json:"advice,omitempty"`
	Notes      []string `json:"notes,omitempty"`
}

// Explain looks for a stored page, and if there is none asks the origin once. It stores nothing.
func (p *Proxy) Explain(ctx context.Context, url string, header *message.Header) (*Explanation, error) {
	if p.store.Plan.Origin == nil {
		return nil, page.ErrNoURLs
	}
	site, target, err := p.store.Sites.ParseURL(url)
	if err != nil {
		return nil, err
	}
	if site == (page.Site{}) {
		host := header.Get("Host")
		if hosts := p.store.Plan.Origin.Hosts; host == "" && len(hosts) > 0 {
			host = hosts[0]
		}
		if site, err = p.store.Sites.Of(header.Values("X-Forwarded-Proto"), host); err != nil {
			return nil, problem.New(http.StatusBadRequest, "name one of origin.hosts in the URL, as in https://HOST%s", url)
		}
	}
	r := p.newRequest("", header)
	r.target, r.trusted = target, true
	r.route(site)
	e := &Explanation{URL: r.page.Target}
	if site.Host != "" {
		e.URL = site.Scheme + "://" + site.Host + r.page.Target
	}
	if r.page.Target != target {
		e.note("origin.query turns %s into %s.", target, r.page.Target)
	}
	e.describeRule(r.page.Policy)
	switch reason := r.page.BypassReason(&message.Request{Method: http.MethodGet, Header: header}, target); {
	case r.page.Policy.Bypass:
		e.because("Remove the rule, or put one for this path before it.",
			"The rule for %s in origin.rules has bypass: true.", r.page.Policy.Name())
	case reason == page.BypassedByCookie:
		e.because("Ask without that cookie to see what other visitors get.",
			"The request has the cookie %q, which is in origin.bypassCookies.", r.page.Cookies(header.Values("Cookie")).Bypass)
	case reason != "":
		e.because("Leave that header out.", "Only the origin can answer a request with Upgrade, If-Match, "+
			"If-Unmodified-Since, Accept: text/event-stream, a method override, or a signature that a load would break.")
	default:
		r.page.SetHeader(header)
		e.describeKey(r.store.Plan.Origin)
		e.describePage(ctx, r)
	}
	return e, nil
}

func (e *Explanation) because(advice, format string, args ...any) {
	e.Reason, e.Advice = fmt.Sprintf(format, args...), advice
}

func (e *Explanation) note(format string, args ...any) {
	e.Notes = append(e.Notes, fmt.Sprintf(format, args...))
}

func (e *Explanation) describePage(ctx context.Context, r *request) {
	found, _ := r.search.Find(ctx, true) // a failure is a miss
	defer found.Close()
	if entry := found.Value.Page(); r.search.Answers(&found) && !entry.Has(item.Pending) {
		e.Stored, e.Status = true, page.StatusOf(entry)
		e.describeLifetime(&r.page.Redraft(entry).Verdict, found.TTL)
		e.describeTags(r.store, page.HeaderOf(entry))
		e.describeCompression(r.store.Plan.Origin, entry)
		return
	}
	ctx, cancel := context.WithTimeout(ctx, r.origin.Origin.Timeout)
	defer cancel()
	x, err := r.origin.Get(ctx, nil, nil)
	if err != nil {
		field := "origin.url"
		if r.page.Policy.URL != "" {
			field = "the rule's url"
		}
		e.because("Check "+field+", and that the origin runs.", "There is no response, since %v.", err)
		return
	}
	defer x.Close()
	v, limit := r.page.Judge(x.Head()), r.store.MaxBody(x.Header)
	e.Status = x.StatusCode
	switch missing := r.page.Needs &^ v.Flags; {
	case v.Obstacle == rfc9111.SetsCookie && r.page.Policy.Override.DropSetCookie:
		e.because("Ask with that cookie as the origin sets it.",
			"The origin changed the cookie %q, which is in origin.key.", r.page.ChangedKeyCookie(x.Header))
	case v.Obstacle != rfc9111.NoObstacle:
		e.describeObstacle(&v, x.Header)
	case missing&item.ServesAuthorization != 0:
		e.because(ifNotPersonal+"add public to Cache-Control.",
			"The request has Authorization, and the response has neither public nor s-maxage.")
		e.describeConsent(r.page.Policy)
	case missing != 0:
		e.because("Add cookies that do not change the page to origin.cookies.ignore, and those that do to "+
			"origin.key.cookies, or have the origin send Cache-Control: public or Vary: Cookie.",
			"The request has a Cookie, for %s, and the response does not say that it may be shared.",
			cookieNames(unkeyedCookies(&r.page)))
		e.describeConsent(r.page.Policy)
	case len(r.store.Plan.Levels) == 0:
		e.because("Use another type of tier.", "A PassThrough tier stores nothing.")
	case isOver(limit, x.Response) && !r.store.CanSlice(x.Response):
		advice := "Raise maxValueSize, or set origin.sliceSize."
		if r.store.SliceSize() > 0 {
			advice = "For slices, the origin must send Content-Length, Accept-Ranges: bytes and a strong ETag."
		}
		e.because(advice, "The body is over the %s that one entry can hold.", plan.Bytes(limit))
	default:
		e.describeLifetime(&v, v.Lifetime-v.Age)
		e.describeTags(r.store, x.Header)
		e.describeCompression(r.store.Plan.Origin, &r.page.Draft(x.Head(), nil, false).Page)
	}
}

func isOver(limit int64, response *message.Response) bool {
	size := response.ContentLength
	if size < 0 {
		size, _ = io.CopyN(io.Discard, response.Body, limit+1) // what does not arrive in time is not counted
	}
	return size > limit
}

func (e *Explanation) describeLifetime(v *rfc9111.Verdict, left time.Duration) {
	e.Cacheable = left > 0 || v.WhileRevalidate > 0
	switch {
	case e.Cacheable:
		e.TTLSeconds = max(left, 0).Round(time.Second).Seconds()
		e.because("", "Its lifetime of %s comes from %s.", v.Lifetime.Round(time.Second), v.Source)
	case v.Lifetime > 0:
		e.because("Check the origin's clock, and any cache in front of it.",
			"By its Age and Date, it is older than its lifetime of %s when it arrives.", v.Lifetime)
	case v.Stated || strings.HasSuffix(v.Source, "no-cache"):
		e.because(giveLifetime, "%s gives it no lifetime, so each request is checked with the origin.", v.Source)
	default:
		e.because(giveLifetimeOrTTL, "It states no lifetime, so each request is checked with the origin.")
	}
	if len(v.Vary) > 0 {
		e.note("There is a copy for each value of %s.", strings.Join(v.Vary, " and "))
	}
	if slices.Contains(v.Vary, "Cookie") {
		e.note("Visitors share a copy only if their cookies are the same, apart from those in origin.cookies.ignore.")
	} else if v.Flags&item.ServesCookie == 0 {
		e.note("A request with a cookie is not served this copy, unless origin.cookies ignores that cookie.")
	}
	if v.WhileRevalidate > 0 {
		e.note("Once expired, it is served for %s while it is reloaded.", v.WhileRevalidate)
	}
	if v.IfError > 0 {
		e.note("Once expired, it is served for %s if the origin fails.", v.IfError)
	}
}

const (
	giveLifetime = "Have the origin send a lifetime, such as Cache-Control: max-age=60, " +
		"or set override.ttl in origin.rules."
	giveLifetimeOrTTL = "Have the origin send Cache-Control: max-age=60, or set spec.ttl or a ttl in origin.rules."
	ifNotPersonal     = "If the page is the same for everybody, have the origin "
)

func (e *Explanation) describeObstacle(v *rfc9111.Verdict, header *message.Header) {
	switch v.Obstacle {
	case rfc9111.SaysPrivate:
		e.because(ifNotPersonal+"leave out private. No rule overrides it.", "The origin sent %s: private.", v.Field)
	case rfc9111.SaysNoStore:
		e.because(ifNotPersonal+"leave out no-store. No rule overrides it.", "The origin sent %s: no-store.", v.Field)
	case rfc9111.SetsCookie:
		e.because(ifNotPersonal+"set its cookies on another URL, or give it a rule with override.dropSetCookie.",
			"The origin sent Set-Cookie, for %s.", cookieNames(header.Values("Set-Cookie")))
	case rfc9111.VariesOnAll:
		e.because("Have the origin name the headers that the page depends on.", "The origin sent Vary: *.")
	case rfc9111.DependsOnAddress:
		e.because("", "A response with status 401, 403, 429 or 451, or one that varies by a header such as "+
			"X-Forwarded-For, may be meant for one visitor's address.")
	case rfc9111.NamedByConnection:
		e.because("Have the origin leave it out of Connection.",
			"The origin's Connection names a header that says who may have the response.")
	case rfc9111.EventStream:
		e.because("", "Its Content-Type is text/event-stream, and such a stream has no end to store.")
	case rfc9111.UnstorableStatus:
		if v.Status > rfc9111.HighestStatus {
			e.because("", "HTTP has no status %d.", v.Status)
		} else {
			e.because(giveLifetime, "A response with status %d is stored only if it states a lifetime.", v.Status)
		}
	case rfc9111.TooManyTags:
		e.because("Have the origin send fewer or shorter tags.",
			"A page may have %d tags of up to %d bytes.", rfc9111.MaxTags, rfc9111.MaxTagSize)
	case rfc9111.NoLifetime:
		switch {
		case v.Stated || strings.HasSuffix(v.Source, "no-cache"):
			e.because(giveLifetime, "%s gives it no lifetime, and it has no ETag or Last-Modified.", v.Source)
		case v.Source == "herd.negativeTTL":
			e.because("Set herd.negativeTTL.", "The origin answered %d, and stated no lifetime.", v.Status)
		default:
			e.because(giveLifetimeOrTTL, "It has no Cache-Control with max-age, no Expires and no validator.")
		}
	}
}

func unkeyedCookies(r *page.Request) []string {
	keyed := r.Cookies(r.Header.Values("Cookie")).Keyed
	return slices.DeleteFunc(strings.Split(strings.Join(r.Header.Values("Cookie"), ";"), ";"), func(cookie string) bool {
		return slices.Contains(keyed, strings.TrimSpace(cookie))
	})
}

// cookieNames leaves out the values.
func cookieNames(cookies []string) string {
	var names []string
	for _, cookie := range cookies {
		if name, _, named := strings.Cut(cookie, "="); named {
			names = append(names, fmt.Sprintf("%q", strings.TrimSpace(name)))
		}
	}
	return strings.Join(names, " and ")
}
