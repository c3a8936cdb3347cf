package page

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/problem"
)

// Purge is a checked request to remove pages.
type Purge struct {
	store      *Store
	keys, tags []string
	// ours is set if it goes by our own tags, and byPrefix if the pages of release 0.1.0 lack what it goes by.
	ours, byPrefix bool
}

// NewPurge checks URLs, which are absolute or a path for every host, and prefixes of paths.
func NewPurge(s *Store, urls, prefixes []string) (*Purge, error) {
	p := &Purge{store: s}
	if s.Plan.Origin == nil && len(urls)+len(prefixes) > 0 {
		return nil, ErrNoURLs
	}
	for _, text := range urls {
		site, target, err := s.Sites.ParseURL(text)
		if err != nil {
			return nil, err
		}
		p.AddURL(site, target)
	}
	for _, text := range prefixes {
		_, target, err := s.Sites.ParseURL(text)
		if err != nil || !strings.HasPrefix(text, "/") || strings.ContainsAny(text, "?#*") {
			const detail = "the prefix %q must be the start of a path, such as /products/, with no host, ?, # or *"
			return nil, problem.New(http.StatusBadRequest, detail, text)
		}
		p.AddPrefix(target)
	}
	return p, nil
}

// AddPrefix adds the pages whose path starts as that of a Target, on every host.
func (p *Purge) AddPrefix(target string) {
	tagged := appendTaggedPrefixes(nil, cleanPath(target))
	p.tags, p.ours, p.byPrefix = append(p.tags, p.store.tag(prefixTag, tagged[len(tagged)-1])), true, true
	if len(tagged) == 1 {
		p.tags = append(p.tags, p.store.tag(rootTag))
	}
}

// AddTags adds the entries with one of the origin's tags. header is the one in which it sends them, if that is known.
func (p *Purge) AddTags(header string, tags []string) {
	p.tags = append(p.tags, tags...)
	s := p.store
	if len(tags) == 0 || s.Plan.Origin == nil {
		return
	}
	unread := s.Plan.Origin.TagHeaders
	if s.hasTagHeaders() {
		p.tags, p.byPrefix = append(p.tags, s.tag(prefixTag, "/"), s.tag(unreadTag, header)), true
	} else if slices.Contains(wellKnownTagHeaders, header) {
		unread = wellKnownTagHeaders
	}
	for _, name := range unread {
		p.tags = append(p.tags, s.tag(unreadTag, name))
	}
}

// AddURL adds one URL under every scheme: on the site's host, or if that has none on all.
func (p *Purge) AddURL(site Site, target string) {
	r := p.store.Resource(Site{}, target)
	p.store.Insights.Write(r.Key)
	// During a rollout that adds the origin's fields, the older pods have the page under its plain key.
	p.keys = append(p.keys, p.store.key(Site{}, target))
	if len(p.store.Plan.Origin.Hosts) > 0 {
		p.tags, p.ours = append(p.tags, p.store.tag(urlTag, site.HostName(), r.Target)), true
	} else {
		p.keys = append(p.keys, r.KeysUnderEachScheme()...)
	}
}

// Run removes the pages, and with them any other keys of the engine, from every level and replica.
func (p *Purge) Run(ctx context.Context, otherKeys ...string) error {
	tags := p.tags
	if p.ours && !p.store.hasTagHeaders() {
		tags = append(tags, p.store.tag(anyPurgeTag))
	}
	failure := p.store.Cache.InvalidateTag(ctx, tags...)
	if errors.Is(failure, cachecore.ErrInvalidTag) { // a refusal must change nothing
		return failure
	}
	if p.byPrefix {
		failure = errors.Join(failure, p.store.Untagged.drop(ctx))
	}
	keys := slices.Compact(slices.Sorted(slices.Values(append(p.keys, otherKeys...))))
	return errors.Join(failure, p.store.Cache.Invalidate(ctx, keys...))
}
