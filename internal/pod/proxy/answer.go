package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/fill"
	"github.com/cachetier/cachetier/internal/pod/proxy/lookup"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/pod/upload"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// farthestSkip is how much of a response that is not stored is read and dropped to get to a range.
const farthestSkip = 64 << 20

// lookUpAndAnswer answers from the request's page, from the response that its load got, or else from the origin.
// After an error, nothing has been sent.
func (r *request) lookUpAndAnswer() error {
	mayStartOver := r.outdatedHead == ""
	found, err := r.search.Find(r.ctx, r.page.ForbidsLoad() || startsPastAnyPage(&r.page))
	r.out.EndHints()
	defer func() { found.Close() }() // also after an error
	switch {
	case err != nil:
		return err
	case r.search.Answers(&found):
		err := r.sendPage(&found)
		if err == nil || mayStartOver && errors.Is(err, fill.ErrNewVersion) || errors.Is(err, page.ErrNothingCached) {
			return err
		}
		r.forwardMiss(&lookup.Outcome{}) // a slice could not be had, and the origin may say why
	case r.page.ForbidsOrigin():
		return page.ErrNothingCached
	case found.Own != nil && !namesUser(&r.page):
		_, reason := judgeUnshared(&r.page, found.Own.Response, found.Value.Page())
		r.count(backend.Miss, reason)
		r.sendOwn(found.Own)
	default:
		found.Close()
		r.forwardMiss(&found)
	}
	return nil
}

// startsPastAnyPage reports whether the request's range starts past the largest page, and so is no part of any.
func startsPastAnyPage(r *page.Request) bool {
	return r.Store.SliceSize() == 0 && rfc9111.RangeStart(r.Header, 0) >= r.Store.Plan.MaxValueSize
}

// namesUser reports whether a load leaves out who the user is, so that its private response is not this
// user's. A service mesh adds its client certificate to every request, which names no user.
func namesUser(r *page.Request) bool {
	for name := range r.Header.All() {
		if rfc9111.DescribesUser(name) && !r.Sends(name) && !strings.Contains(name, "Client-Cert") {
			return true
		}
	}
	return false
}

// sendPage answers from a page that is stored whole, still arriving, or stored as slices.
func (r *request) sendPage(found *lookup.Outcome) (err error) {
	ctx := r.ctx
	if found.Arriving != nil || found.Value.Page().Has(item.Sliced) { // their requests to the origin end with ctx
		var cancel func()
		ctx, cancel = context.WithCancel(ctx)
		defer cancel()
	}
	found.Encoding = r.chooseEncoding(found.Value.Page())
	var body io.Reader = bytes.NewReader(found.Body())
	size := int64(len(found.Body()))
	switch arriving := found.Arriving; {
	case arriving != nil:
		found.Value, body, size = arriving.Open(ctx, &r.origin)
		found.SetLoaded()
		r.out.Flushes = true
		defer context.AfterFunc(ctx, func() { _ = arriving.Close() })()
	case found.Value.Page().Has(item.Sliced):
		file := fill.NewFile(ctx, &r.origin, found.Key, found.Value, found.TTL)
		body, file.OutdatedHead = file, r.outdatedHead
		if size, err = file.Open(r.in.Method, r.out.Status); err != nil {
			r.outdatedHead = file.OutdatedHead
			return err
		}
	}
	head, outcome := r.store.AppendHead(make([]byte, 0, 1024), &found.Found, r.page.Policy)
	r.countPage(outcome, found)
	r.out.Header().AddLines(head)
	r.out.Send(page.StatusOf(found.Value.Page()), body, size)
	return nil
}

// chooseEncoding returns nil for a range, which is always one of the body as the origin sent it. But a date in
// If-Range does not say which coding the client has a part of, so one that takes an encoding gets that whole.
func (r *request) chooseEncoding(stored *item.Page) *item.Encoding {
	encoding := r.page.EncodingOf(stored)
	if encoding == nil || len(rfc9111.Ranges(r.in.Header)) == 0 {
		return encoding
	}
	if condition := r.in.Header.Get("If-Range"); condition == "" || strings.HasPrefix(condition, `"`) {
		return nil
	}
	r.out.IgnoresRange = true
	return encoding
}

// sendOwn answers with a response that a load got for this client alone. That load asked for everything, so
// the client's conditions and Range are applied here: the origin may not answer the same request twice.
func (r *request) sendOwn(own *origin.Exchange) {
	defer context.AfterFunc(r.ctx, own.Cancel)()
	if part := r.distantPart(own); part != nil {
		defer part.Close()
		own.Close()
		own = part
	}
	unchanged := rfc9111.HasValidator(own.Header) && rfc9111.NotModified(r.page.Header, own.Header, time.Now())
	switch {
	case own.StatusCode == http.StatusOK && (unchanged || len(rfc9111.Ranges(r.page.Header)) == 1):
		r.out.TakeHeader(own.Header, "uri-miss")
		r.out.Flushes = true
		r.out.Send(own.StatusCode, own.Body, own.ContentLength)
	case r.in.Method == http.MethodHead:
		own.Close()
		head := *own.Response
		head.Body, head.Arrived = http.NoBody, true
		r.out.Copy(&head, "uri-miss")
	default:
		r.out.Copy(own.Response, "uri-miss")
	}
}

// distantPart asks for a range that is too far into a response to skip to. It returns nil unless it gets it.
func (r *request) distantPart(own *origin.Exchange) *origin.Exchange {
	if r.in.Method != http.MethodGet || own.StatusCode != http.StatusOK ||
		rfc9111.RangeStart(r.page.Header, own.ContentLength) <= farthestSkip || own.Header.Get("Accept-Ranges") != "bytes" {
		return nil
	}
	narrowing := message.NewHeader(0)
	for _, name := range rfc9111.Narrowing {
		narrowing.SetValues(name, r.page.Header.Values(name))
	}
	part, err := r.origin.Get(r.ctx, narrowing, nil)
	if err == nil && part.StatusCode != http.StatusPartialContent {
		part.Close()
		return nil
	}
	return part
}

// forwardMiss is forward for a request that was looked up, and found a marker or nothing that it may have.
func (r *request) forwardMiss(found *lookup.Outcome) {
	entry, cacheStatus := found.Value.Page(), "uri-miss"
	isMarker := entry != nil && !page.HasResponse(entry) && !found.Failed && found.Own == nil
	if isMarker && found.Source == cachecore.Hit {
		cacheStatus = "bypass"
	}
	r.store.ProxyReads.Count(backend.Bypass)
	answered := r.forward(r.page.Target, cacheStatus, func(response *message.Response) {
		v, reason := judgeUnshared(&r.page, response, entry)
		r.countUnkept(reason)
		storable := rfc9111.IsWhole(response.StatusCode) && v.Storable(r.page.Needs)
		if storable && found.Alone != nil { // the URL can be shared after all, so the other waiters go on waiting
			time.AfterFunc(r.origin.Origin.Timeout, found.Alone.Release)
		} else {
			found.Alone.Release()
		}
		if storable && isMarker && !v.IsFailure() && !page.StillStands(found.Value) && fits(r.store, response, entry) {
			_ = r.store.Cache.Invalidate(r.ctx, found.Key) // the marker runs out otherwise
		}
	})
	if !answered {
		r.countUnkept(report.MissError)
		found.Alone.Release()
	}
}

// fits reports whether a response could take a marker's place. A body of unknown length may be the very reason for it.
func fits(store *page.Store, response *message.Response, marker *item.Page) bool {
	return store.CanSlice(response) || response.ContentLength <= store.MaxBody(response.Header) &&
		(response.ContentLength >= 0 || !marker.Has(item.Oversized))
}

// forward streams a request to the origin and its response back, and stores nothing. It reports whether there was
// an HTTP response, which inspect is then shown first.
func (r *request) forward(target, cacheStatus string, inspect func(*message.Response)) (answered bool) {
	in := r.in.Request
	var body *upload.Body
	if in.Target = target; in.ContentLength != 0 {
		body = &upload.Body{Reader: in.Body}
		in.Body = body
	}
	response, err := r.origin.Forward(r.ctx, in, r.out.WriteHint)
	if !r.in.HTTP2 && body != nil && !body.Ended() {
		r.out.Header().Set("Connection", "close") // or net/http would hold the answer back, and read on
	}
	if err != nil {
		r.sendFailure(err)
		return false
	}
	defer func() { _ = response.Body.Close() }()
	if response.StatusCode == http.StatusSwitchingProtocols {
		if err := r.out.Tunnel(response, cacheStatus); err != nil {
			r.sendFailure(err)
		}
		return false
	}
	inspect(response)
	rfc9111.RemoveHopByHop(response.Header)
	if !rfc9111.IsSafe(r.in.Method) && response.StatusCode < http.StatusBadRequest {
		// The origin has acted, so its answer must reach the client whatever becomes of this. Nobody would repeat it.
		keys := r.origin.ChangedKeys(r.in.Host, response.Header)
		if err := r.store.Cache.InvalidateEventually(context.WithoutCancel(r.ctx), keys...); err != nil {
			r.store.Log.Error("a changed page could not be invalidated", "method", r.in.Method, "error", err)
			cacheStatus += "; detail=invalidation-failed"
		}
	}
	r.out.Copy(response, cacheStatus)
	return true
}

func (r *request) sendFailure(cause error) {
	err := r.origin.Origin.Failure(r.ctx, cause)
	if !errors.Is(cause, context.Canceled) {
		r.origin.LogFailure("a request to the origin failed", err)
		r.origin.Origin.Health.Note(err)
	}
	problem.Write(r.out.AsStandard(), origin.ForClient(err))
}

// The reason of a miss is found from the response that the request got, and so costs a hit nothing.

var obstacleReasons = map[rfc9111.Obstacle]report.MissReason{
	rfc9111.SaysPrivate: report.MissPrivate, rfc9111.SaysNoStore: report.MissNoStore,
	rfc9111.SetsCookie: report.MissSetCookie, rfc9111.VariesOnAll: report.MissVary,
	rfc9111.EventStream: report.MissUncacheableRequest, rfc9111.UnstorableStatus: report.MissStatus,
	rfc9111.NoLifetime: report.MissNoLifetime, rfc9111.TooManyTags: report.MissTooManyTags,
	rfc9111.DependsOnAddress: report.MissPrivate, rfc9111.NamedByConnection: report.MissPrivate,
}

// count records a read that the cache did not answer.
func (r *request) count(outcome backend.Outcome, reason report.MissReason) {
	r.store.ProxyReads.Count(outcome)
	r.countUnkept(reason)
}

// whyLoaded is for a page that the request's own load stored.
func whyLoaded(r *page.Request, found *lookup.Outcome) report.MissReason {
	switch {
	case found.Failed:
		return report.MissError
	case found.ArrivedExpired:
		return report.MissNoLifetime
	case found.Key != r.Key && !found.HadPrevious && (variesWidely(found.Value.Page().Vary) || r.HasKeyValues()):
		return report.MissVary
	default:
		return report.MissAbsent
	}
}

// judgeUnshared judges a response that goes to this client alone, as if the client had asked for all of the page.
// marker is the entry that the request found, if any.
func judgeUnshared(
	r *page.Request, response *message.Response, marker *item.Page,
) (rfc9111.Verdict, report.MissReason) {
	status, now := response.StatusCode, time.Now()
	if !rfc9111.IsWhole(status) {
		status = http.StatusOK
	}
	v := r.Judge(rfc9111.Response{Status: status, Header: response.Header, Sent: now, Received: now})
	switch missing := r.Needs &^ v.Flags; {
	case v.IsFailure():
		return v, report.MissError
	case (v.Obstacle == rfc9111.NoLifetime || v.Obstacle == rfc9111.DependsOnAddress) && status >= http.StatusBadRequest:
		return v, report.MissStatus
	case v.Obstacle != rfc9111.NoObstacle:
		return v, obstacleReasons[v.Obstacle]
	case missing&item.ServesAuthorization != 0:
		return v, report.MissAuthorization
	case missing != 0:
		return v, report.MissCookie
	case marker != nil && marker.Has(item.Oversized) || startsPastAnyPage(r) ||
		response.ContentLength > r.Store.MaxBody(response.Header) && !r.Store.CanSlice(response):
		return v, report.MissTooLarge
	case v.ArrivesExpired():
		return v, report.MissNoLifetime
	case rfc9111.CacheControl(r.Header).Has("no-store"):
		return v, report.MissUncacheableRequest
	case variesWidely(v.Vary) || r.HasKeyValues():
		return v, report.MissVary
	default:
		return v, report.MissAbsent
	}
}

// variesWidely leaves out Accept-Encoding, which the proxy reduces to a few values.
func variesWidely(vary []string) bool {
	return slices.ContainsFunc(vary, func(name string) bool { return name != "Accept-Encoding" })
}
