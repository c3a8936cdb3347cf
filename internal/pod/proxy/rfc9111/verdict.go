// Package rfc9111 owns the rules of a shared HTTP cache: whether a response may be stored, for how long and for
// whom, and which of a request's headers a load may send. Where the tier is stricter than the RFC, that is here too.
//
// Every function depends on its arguments alone. The package has no socket, goroutine or clock.
package rfc9111

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// Limits on what is stored.
const (
	// HighestStatus is the last that HTTP defines. A higher one is forwarded, as any client would be given it.
	HighestStatus = 599
	// MaxTags and MaxTagSize bound the origin's tags on one page.
	MaxTags    = 8000
	MaxTagSize = 256
)

// ServesCredentials are the flags that open a page to requests with credentials.
const ServesCredentials = item.ServesAuthorization | item.ServesCookie

// Response is the head of a response, with when its request left and when it came.
type Response struct {
	Status         int
	Header         *message.Header
	Sent, Received time.Time
	// HidTerms is set if Header has lost a field that might have kept the response from being shared.
	HidTerms bool
}

// Defaults are the tier's settings for a response that states none of its own.
type Defaults struct {
	// Lifetime comes from the setting that Source names. Unless it is Given, it is zero and may be estimated.
	Lifetime                 time.Duration
	Source                   string
	Given                    bool
	WhileRevalidate, IfError time.Duration
	// TagHeaders carry tags, beside Surrogate-Key and Cache-Tag.
	TagHeaders []string
	Override   Override
}

// Obstacle is what keeps a response out of the cache.
type Obstacle uint8

// The obstacles. Those up to VariesOnAll make a response private: it is for its own request, whoever else asks.
const (
	NoObstacle Obstacle = iota
	SaysPrivate
	SaysNoStore
	SetsCookie
	DependsOnAddress
	NamedByConnection
	VariesOnAll

	EventStream
	UnstorableStatus
	NoLifetime
	TooManyTags
)

// Verdict is what RFC 9111 and the tier allow for one response.
type Verdict struct {
	Status   int
	Obstacle Obstacle
	// Field is the header whose directives count, and Source is where the lifetime comes from.
	Field, Source string
	// Stated is set if the lifetime is the origin's own, or an Override's.
	Stated        bool
	Lifetime, Age time.Duration
	// WhileRevalidate and IfError are the stale windows.
	WhileRevalidate, IfError time.Duration
	Flags                    item.Flags
	Vary, Tags               []string
}

// Private reports whether the response is for its own request only.
func (v *Verdict) Private() bool { return v.Obstacle >= SaysPrivate && v.Obstacle <= VariesOnAll }

// Storable reports whether the response may be stored, if its request had these Needs.
func (v *Verdict) Storable(needs item.Flags) bool {
	return v.Obstacle == NoObstacle && needs&^v.Flags == 0
}

// IsFailure reports a server error that the origin does not want kept.
func (v *Verdict) IsFailure() bool { return IsServerError(v.Status) && (!v.Stated || v.Lifetime == 0) }

// ArrivesExpired reports whether the response is too old to answer any later request.
func (v *Verdict) ArrivesExpired() bool { return v.Lifetime+v.WhileRevalidate <= v.Age }

// Judge looks at the response only. What its request adds is in Verdict.Storable.
func Judge(r Response, defaults Defaults) Verdict {
	control := controlsOf(r.Header)
	v := Verdict{
		Status: r.Status, Field: control.field, Vary: variesBy(r.Header), Tags: TagsOf(r.Header, defaults.TagHeaders),
	}
	v.Lifetime, v.Source = r.statedLifetime(control)
	v.Stated = v.Source != ""
	if !v.Stated {
		v.Lifetime, v.Source = r.assumedLifetime(defaults)
	}
	if control.Has("no-cache") {
		v.Lifetime, v.Source = 0, control.field+": no-cache"
	}
	v.WhileRevalidate = control.staleWindow("stale-while-revalidate", defaults.WhileRevalidate)
	v.IfError = control.staleWindow("stale-if-error", defaults.IfError)
	if !v.Stated && defaults.Given && defaults.Lifetime == 0 && !control.Has("stale-while-revalidate") {
		v.WhileRevalidate = 0
	}
	v.Flags = v.flagsFor(control.Directives)
	v.overrule(defaults.Override, control.Directives)
	v.Obstacle = v.obstacleIn(r, control.Directives, defaults.Override.DropSetCookie)
	if v.Obstacle != SaysPrivate && v.Obstacle != SaysNoStore { // reading its Date would be a third of the work
		v.Age = r.age()
	}
	return v
}

func (v *Verdict) flagsFor(control Directives) (flags item.Flags) {
	if v.Lifetime == 0 && v.WhileRevalidate == 0 {
		flags |= item.MustValidate
		if (control.value("max-age") == "0" || control.value("s-maxage") == "0") && !control.Has("no-cache") {
			flags |= item.ServesWaiters
		}
	}
	if control.Has("public") || control.Has("s-maxage") {
		flags |= ServesCredentials
	}
	if control.Has("must-revalidate") {
		flags |= item.ServesAuthorization
	}
	if slices.Contains(v.Vary, "Cookie") {
		flags |= item.ServesCookie
	}
	return flags
}

// heuristicallyCacheable is the list in RFC 9110, section 15.1, without 206.
var heuristicallyCacheable = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}

func (v *Verdict) obstacleIn(r Response, control Directives, dropSetCookie bool) Obstacle {
	understood := http.StatusText(r.Status) != ""
	allowed := v.Stated || control.Has("public") || slices.Contains(heuristicallyCacheable, r.Status)
	servesStale := v.Stated && max(v.WhileRevalidate, v.IfError) > 0
	switch {
	case r.HidTerms:
		return NamedByConnection
	case control.Has("private"):
		return SaysPrivate
	case control.Has("no-store") && (!control.Has("must-understand") || !understood):
		return SaysNoStore
	case r.Header.Has("Set-Cookie") && !dropSetCookie:
		return SetsCookie
	case slices.Contains(v.Vary, "*"):
		return VariesOnAll
	case MayDependOnAddress(r.Status, v.Vary):
		return DependsOnAddress
	case HidesTerms(r.Header):
		return NamedByConnection
	case IsEventStream(r.Header.Get("Content-Type")):
		return EventStream
	case !IsWhole(r.Status) || r.Status > HighestStatus || !allowed || !understood && control.Has("must-understand"):
		return UnstorableStatus
	case v.Lifetime == 0 && !HasValidator(r.Header) && !servesStale && v.Flags&item.ServesWaiters == 0:
		return NoLifetime
	case len(v.Tags) > MaxTags || slices.ContainsFunc(v.Tags, func(tag string) bool { return len(tag) > MaxTagSize }):
		return TooManyTags // it could not be invalidated by all of them
	default:
		return NoObstacle
	}
}

// refusals are the statuses with which origins turn a visitor's address away. Other visitors may be welcome,
// whatever lifetime a server adds to all its responses.
var refusals = []int{
	http.StatusUnauthorized, http.StatusForbidden, http.StatusTooManyRequests, http.StatusUnavailableForLegalReasons,
}

// MayDependOnAddress reports whether a response may be meant for the address that its load carried, which is in no key.
func MayDependOnAddress(status int, vary []string) bool {
	return status > http.StatusBadRequest && slices.Contains(refusals, status) || slices.ContainsFunc(vary, holdsAddress)
}

// terms are the headers that can keep a response from being shared.
var terms = []string{
	"Cache-Control", "Cdn-Cache-Control", "Expires", "Pragma", "Set-Cookie", "Surrogate-Control", "Vary",
}

// HidesTerms reports whether Connection names one of the terms, which is then removed before it is judged.
func HidesTerms(header *message.Header) bool {
	connection := header.Values("Connection")
	return len(connection) > 0 && slices.ContainsFunc(terms, func(name string) bool {
		return httpguts.HeaderValuesContainsToken(connection, name)
	})
}

// IsWhole reports whether a response with this status has all of a page.
func IsWhole(status int) bool {
	return status >= http.StatusOK && status != http.StatusPartialContent && status != http.StatusNotModified
}

// IsServerError reports the statuses for which a stale page may stand in (RFC 5861, section 4).
func IsServerError(status int) bool { return status == 500 || status >= 502 && status <= 504 }

// IsEventStream takes an Accept or a Content-Type.
func IsEventStream(mediaTypes string) bool {
	const eventStream, hyphenAt = "text/event-stream", len("text/event")
	for from := hyphenAt; from < len(mediaTypes); from++ { // every hit asks, and has no time to lower the case
		skipped := strings.IndexByte(mediaTypes[from:], '-')
		if skipped < 0 {
			break
		}
		from += skipped
		if rest := mediaTypes[from-hyphenAt:]; strings.EqualFold(rest[:min(len(rest), len(eventStream))], eventStream) {
			return true
		}
	}
	return false
}

// variesBy names the request headers that choose a response. An encoded body is chosen by
// Accept-Encoding, even where the origin forgets to say so.
func variesBy(header *message.Header) []string {
	names := Split(header.Values("Vary"))
	for i, name := range names {
		names[i] = strings.Clone(http.CanonicalHeaderKey(name)) // or a page would keep the whole head a second time
	}
	if encoding := header.Get("Content-Encoding"); encoding != "" && encoding != IdentityEncoding {
		names = append(names, "Accept-Encoding")
	}
	slices.Sort(names)
	return slices.Compact(names)
}
