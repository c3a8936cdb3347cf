package proxy

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// These notes say what the fields of spec.origin do for a request.

func (e *Explanation) describeRule(policy *page.Policy) {
	if policy.Name() == "" {
		return
	}
	e.note("origin.rules[%d], for %s, is the first rule that matches.", policy.Index, policy.Name())
	if policy.URL != "" {
		e.note("Its url sends the request to %s.", policy.URL)
	}
	if policy.Timeout > 0 {
		e.note("Its timeout is %s.", policy.Timeout)
	}
	if policy.Cookies != nil {
		e.note("Its cookies apply in place of origin.cookies.")
	}
	var overrides []string
	if span := policy.Override.TTL; span != nil {
		overrides = append(overrides, fmt.Sprint("ttl: ", span))
	}
	if span := policy.Override.WhileRevalidate; span != nil {
		overrides = append(overrides, fmt.Sprint("staleWhileRevalidate: ", span))
	}
	if span := policy.Override.IfError; span != nil {
		overrides = append(overrides, fmt.Sprint("staleIfError: ", span))
	}
	if policy.Override.DropSetCookie {
		overrides = append(overrides, "dropSetCookie, which removes Set-Cookie from a stored page")
	}
	if len(overrides) > 0 {
		e.note("Its override has %s.", strings.Join(overrides, ", and "))
	}
}

func (e *Explanation) describeConsent(policy *page.Policy) {
	if o := policy.Override; cmp.Or(o.TTL, o.WhileRevalidate, o.IfError) != nil {
		e.note("Under an override, public and s-maxage count only if the origin itself allows a lifetime.")
	}
}

func (e *Explanation) describeKey(settings *plan.Origin) {
	if names := settings.KeyHeaders; len(names) > 0 {
		e.note("origin.key.headers keeps a copy for each value of %s.", strings.Join(names, " and "))
	}
	if names := settings.KeyCookies; len(names) > 0 {
		e.note("origin.key.cookies keeps a copy for each value of %s.", strings.Join(names, " and "))
	}
}

func (e *Explanation) describeTags(store *page.Store, header *message.Header) {
	var read []string
	for _, name := range store.TagHeaders() {
		if header.Has(name) {
			read = append(read, name)
		}
	}
	if len(read) > 0 {
		tags := rfc9111.TagsOf(header, store.Plan.Origin.TagHeaders)
		e.note("Its tags, %d in all, come from %s.", len(tags), strings.Join(read, " and "))
	}
	if len(read) > 0 && store.Plan.Origin.StripTags {
		e.note("origin.tags.strip keeps them from clients.")
	}
	for _, name := range store.UnlistedTagHeaders(header) {
		e.note("The origin sends %s, which is not in origin.tags.headers. A purge by any such tag removes this page.", name)
	}
}

func (e *Explanation) describeCompression(settings *plan.Origin, stored *item.Page) {
	switch {
	case !settings.Compress:
	case len(stored.Encodings) > 0 || !e.Stored && stored.Has(item.Compressible):
		e.note("origin.compress keeps it compressed too, for clients that take gzip or zstd.")
	default:
		e.note("origin.compress leaves it as it is. That is for shared text of %d bytes or more, "+
			"with a lifetime, and with no Content-Encoding or no-transform.", page.SmallestCompressed)
	}
}
