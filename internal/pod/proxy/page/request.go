package page

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// Resource is a URL as the cache knows it.
type Resource struct {
	Store *Store
	Site  Site
	// Target is the client's, without the parameters that the tier ignores.
	Target string
	Policy *Policy
	// Key holds the URL's first entry. Invalidating it loses every variant and slice.
	Key string
}

// Resource takes what Target has returned.
func (s *Store) Resource(site Site, target string) Resource {
	r := Resource{Store: s, Site: site, Target: withoutIgnoredParameters(target, s.Plan.Origin)}
	r.Key, r.Policy = s.key(site, r.Target), s.policyFor(site, target)
	return r
}

// OnlyPolicy is that of every resource, if each has Prefix and its target as its key. Otherwise it is nil.
func (s *Store) OnlyPolicy() *Policy {
	if o := s.Plan.Origin; s.Sites.InKey() || o.Query.Active() || o.SortQuery || len(o.Rules) > 0 {
		return nil
	}
	return &s.policies[0]
}

func (s *Store) key(site Site, target string) string {
	if site.Scheme == "" {
		return s.Prefix + target
	}
	return s.Prefix + "@" + Digest(site.Scheme, site.Host) + target
}

// KeysUnderEachScheme are the keys to invalidate when the URL has changed.
func (r *Resource) KeysUnderEachScheme() []string {
	if !r.Store.Sites.InKey() {
		return []string{r.Key}
	}
	under := func(scheme string) string { return r.Store.key(Site{Scheme: scheme, Host: r.Site.Host}, r.Target) }
	return []string{under("http"), under("https")}
}

// Subkey is the key of an entry that belongs to the URL, such as a variant. No Target has a space.
func (r *Resource) Subkey(parts ...string) string { return r.Key + " " + Digest(parts...) }

// RemovalKey is a key whose load removes an entry, and whose lease holds that off.
func (r *Resource) RemovalKey(id string) string { return r.Subkey("removal", id) }

// RemoveOnce invalidates a key once for the tier, however many find its entry useless. needed may be nil.
func (r *Resource) RemoveOnce(ctx context.Context, key, id string, needed func(context.Context) bool) error {
	remove := func(ctx context.Context, _ *Load) (item.Item, error) {
		if needed == nil || needed(ctx) {
			_ = r.Store.Cache.Invalidate(ctx, key) // the caller then finds the entry again, and goes to the origin
		}
		return item.Item{}, nil
	}
	_, err := r.Store.Cache.GetSet(ctx, r.RemovalKey(id), remove, RemovedFor)
	return err
}

const digestSize = 22

// Digest names a list of strings in digestSize characters.
func Digest(parts ...string) string { return string(appendDigest(make([]byte, 0, digestSize), parts)) }

func appendDigest(b []byte, parts []string) []byte {
	sum := sha256.Sum256(item.AppendList(make([]byte, 0, 128), parts))
	return base64.RawURLEncoding.AppendEncode(b, sum[:16])
}

// withoutIgnoredParameters applies origin.query. What stays is spelt as the client spelt it.
func withoutIgnoredParameters(target string, settings *plan.Origin) string {
	if !settings.Query.Active() && !settings.SortQuery {
		return target
	}
	path, query, _ := strings.Cut(target, "?")
	parameters := slices.DeleteFunc(strings.Split(query, "&"), func(parameter string) bool {
		return parameter == "" || settings.Query.Removes(parameterName(parameter))
	})
	if len(parameters) == 0 {
		return path
	}
	if settings.SortQuery {
		// PHP and Rails fill a[x] and a[] in the order given, so those count as one name.
		group := func(parameter string) string {
			name, _, _ := strings.Cut(parameterName(parameter), "[")
			return name
		}
		slices.SortStableFunc(parameters, func(a, b string) int { return strings.Compare(group(a), group(b)) })
	}
	return path + "?" + strings.Join(parameters, "&")
}

func parameterName(parameter string) string {
	name, _, _ := strings.Cut(parameter, "=")
	if decoded, err := url.QueryUnescape(name); err == nil {
		return decoded
	}
	return name
}

// BypassedByCookie is the BypassReason of a request with one of origin.bypassCookies.
const BypassedByCookie = "bypass; detail=cookie"

// BypassReason is the Cache-Status reason for a request that only the origin can answer, or "".
func (r *Resource) BypassReason(request *message.Request, target string) string {
	h := request.Header
	keptCookies := func(lines []string) []string { return r.Cookies(lines).Kept }
	switch {
	case request.Method != http.MethodGet && request.Method != http.MethodHead:
		return "method"
	case r.Policy.Bypass || request.ContentLength != 0 || h.Get("Upgrade") != "" || rfc9111.IsEventStream(h.Get("Accept")):
		return "bypass"
	case len(r.Store.Plan.Origin.BypassCookies) > 0 && r.Cookies(h.Values("Cookie")).Bypass != "":
		return BypassedByCookie
	case rfc9111.IsForOrigin(h) || rfc9111.BreaksSignature(request, target, r.Target, keptCookies):
		return "request"
	default:
		return ""
	}
}

// Request is a request as the cache sees it. Only a GET or HEAD that is looked up has more than its Resource.
type Request struct {
	Resource
	Asker
	// Header is the client's, without what concerns only the connection. Nothing changes it.
	Header *message.Header
}

var keepAlive = []string{"keep-alive"}

// SetHeader removes the ignored cookies from header, so that the origin sees the same on every path from here.
func (r *Request) SetHeader(header *message.Header) {
	cookies := r.Cookies(header.Values("Cookie"))
	header.SetValues("Cookie", cookies.Kept)
	// Forwarding still reads TE and what Connection names. Without those, the request's own header needs no copy.
	connection := header.Values("Connection")
	if header.Has("Te") || connection != nil && !slices.Equal(connection, keepAlive) {
		header = header.Clone()
	}
	rfc9111.RemoveHopByHop(header)
	if !header.Has("Cookie") { // Connection may have named it
		cookies = Cookies{}
	}
	r.Header, r.Asker = header, r.NewAsker(header.Values, cookies, r.respellings(header))
	r.Needs |= rfc9111.Needs(header) & item.ServesAuthorization
}

// respellings returns the headers that an origin may take for those of the key, as lines.
func (r *Request) respellings(header *message.Header) (found []string) {
	keyed := r.Store.Plan.Origin.KeyHeaders
	if len(keyed) == 0 {
		return nil
	}
	for name, values := range header.All() {
		alike := func(other string) bool { return rfc9111.WithHyphens(other) == rfc9111.WithHyphens(name) }
		if !slices.Contains(keyed, name) && slices.ContainsFunc(keyed, alike) {
			found = append(found, name+": "+strings.Join(values, ", "))
		}
	}
	slices.Sort(found)
	return found
}

// ForbidsLoad reports whether the client's Cache-Control allows only what is stored already.
func (r *Request) ForbidsLoad() bool {
	control := rfc9111.CacheControl(r.Header)
	return control.Has("no-store") || control.Has("only-if-cached")
}

// ForbidsOrigin reports whether the client would rather have an error than the origin's answer.
func (r *Request) ForbidsOrigin() bool { return rfc9111.CacheControl(r.Header).Has("only-if-cached") }

// ErrNothingCached is that error.
var ErrNothingCached = problem.New(http.StatusGatewayTimeout, "only-if-cached, and nothing is cached")
