// Package purge reads a purge as applications send it to Varnish, nginx or a CDN, and says who has sent it.
// It may take a purge to mean more than it does, but never less: what it cannot be sure of, it refuses.
//
// Every function depends on its arguments alone.
package purge

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Order is what a purge removes.
type Order struct {
	// Targets are paths with their queries, and Prefixes the starts of paths, both escaped.
	Targets, Prefixes []string
	// Tags are by the response header in which the origin is likely to send them.
	Tags map[string][]string
	// Doubt is set where a target was taken as it is spelt, but may be a pattern. The sender must be told.
	Doubt error
}

// ErrBody is for a purge whose body may say what is meant.
var ErrBody = errors.New("the tier does not read a purge's body; name a URL, a prefix or tags")

// IsMethod reports whether a method is meant for a cache, such as PURGE, BAN, PURGEKEYS or URIBAN.
func IsMethod(method string) bool {
	method = strings.ToUpper(method)
	return strings.Contains(method, "PURGE") || strings.HasSuffix(method, "BAN") || strings.HasPrefix(method, "BAN")
}

// tagHeader is a request header that names tags.
type tagHeader struct {
	// source is the response header that has them.
	source string
	// isPattern is set if its value is a regular expression with any method. With BAN, every one is.
	isPattern bool
}

var tagHeaders = map[string]tagHeader{
	"Surrogate-Key":          {"Surrogate-Key", false},
	"Surrogate-Keys":         {"Surrogate-Key", false},
	"Cache-Tag":              {"Cache-Tag", false},
	"Xkey":                   {"Xkey", false},
	"Xkey-Purge":             {"Xkey", false},
	"Xkey-Softpurge":         {"Xkey", false},
	"X-Xkey-Purge":           {"Xkey", false},
	"X-Magento-Tags-Pattern": {"X-Magento-Tags", true},
	"Cache-Tags":             {"Cache-Tags", true},
	"Purge-Cache-Tags":       {"Purge-Cache-Tags", true},
	"X-Drupal-Cache-Tags":    {"X-Drupal-Cache-Tags", true},
	"X-Cache-Tags":           {"X-Cache-Tags", true},
	"X-Cache-Tags-Pattern":   {"X-Cache-Tags", true},
	"Apiplatform-Ban-Regex":  {"Cache-Tags", true},
}

var (
	// urlHeaders hold a regular expression for URLs.
	urlHeaders = []string{"X-Ban-Url", "X-Purge-Regex", "X-Url"}
	// methodHeaders say how the path is to be read.
	methodHeaders = []string{"X-Purge-Method", "X-Vc-Purge-Method"}
	// harmlessHeaders have telling words in their names, but at most narrow a purge, soften it, or trace it.
	harmlessHeaders = []string{"Fastly-Soft-Purge", "X-Ban-Host", "X-Datadog-Tags", "X-Purge-Host", "X-Vc-Purge-Key"}
	// A header with one of tellingWords in its name may say what to purge, unless it has one of credentialWords too.
	tellingWords = []string{
		"ban", "group", "groups", "invalidate", "invalidates", "invalidation", "key", "keys", "pattern", "pool",
		"prefix", "purge", "regex", "regexp", "tag", "tags", "xkey",
	}
	credentialWords = []string{"api", "auth", "fastly", "forwarded", "idempotency", "password", "secret", "token"}
)

// Read takes a request's method, target and header. ownTagHeaders are origin.tags.headers.
func Read(method, target string, header *message.Header, ownTagHeaders []string) (Order, error) {
	r := reading{isBan: strings.Contains(method, "BAN"), ownTagHeaders: ownTagHeaders}
	for _, name := range header.Sorted() {
		for _, value := range header.Values(name) {
			if err := r.readHeader(name, value); err != nil {
				return Order{}, fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	if len(r.Tags) > 0 && !r.allTags { // a ban is for the pages that match both, and any URL is no bound
		r.Prefixes = slices.DeleteFunc(r.Prefixes, func(prefix string) bool { return prefix == "/" })
	}
	if err := r.readTarget(method, target); err != nil {
		return Order{}, err
	}
	return r.Order, nil
}

type reading struct {
	Order
	isBan         bool
	ownTagHeaders []string
	// pathIs is what one of methodHeaders says, in lower case.
	pathIs string
	// allTags is set by a pattern that matches any tag.
	allTags bool
}

func (r *reading) readHeader(name, value string) error {
	known, namesTags := tagHeaders[name]
	switch {
	case namesTags:
		return r.readTags(known, value)
	case slices.Contains(r.ownTagHeaders, name):
		return r.readTags(tagHeader{source: name}, value)
	case slices.Contains(urlHeaders, name):
		return r.readURLPattern(value, false)
	case slices.Contains(methodHeaders, name):
		r.pathIs = strings.ToLower(value)
	case name == "X-Content-Type" && !matchesAll(value):
		return errors.New("pages cannot be purged by their type")
	case mayTellWhat(name):
		return errors.New("the tier does not know this header, which may say what to purge; " +
			"if it lists tags, add it to origin.tags.headers")
	}
	return nil
}

func mayTellWhat(name string) bool {
	words := strings.FieldsFunc(strings.ToLower(name), func(c rune) bool { return c == '-' || c == '_' })
	hasOneOf := func(list []string) bool {
		return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(list, word) })
	}
	return hasOneOf(tellingWords) && !hasOneOf(credentialWords) && !slices.Contains(harmlessHeaders, name)
}

func (r *reading) readTags(header tagHeader, value string) (err error) {
	var tags []string
	if header.isPattern || r.isBan {
		var all bool
		if tags, all, err = tagsIn(value); all {
			r.Prefixes, r.allTags = append(r.Prefixes, "/"), true
			return nil
		}
	} else {
		// A bar may be part of a tag or stand between two, and a tag of Cache-Tag may have spaces in it.
		tags = rfc9111.SplitTags([]string{strings.ReplaceAll(value, "|", " ")})
		whole := rfc9111.SplitTags([]string{value})
		if header.source == "Cache-Tag" {
			whole = append(whole, rfc9111.Split([]string{value})...)
		}
		tags = append(tags, slices.DeleteFunc(whole, isTooLong)...)
	}
	switch {
	case err != nil:
		return err
	case len(tags) == 0:
		return errors.New("it names no tag")
	case slices.ContainsFunc(tags, isTooLong):
		return fmt.Errorf("a tag may have %d bytes", rfc9111.MaxTagSize)
	case r.Tags == nil:
		r.Tags = map[string][]string{}
	}
	r.Tags[header.source] = slices.Compact(slices.Sorted(slices.Values(append(r.Tags[header.source], tags...))))
	return nil
}

func isTooLong(tag string) bool { return len(tag) > rfc9111.MaxTagSize }

// readTarget comes after the headers. Where those have said what to purge, the target / is only a place to send it.
func (r *reading) readTarget(method, target string) error {
	named := len(r.Tags)+len(r.Prefixes)+len(r.Targets) > 0
	switch {
	case !slices.Contains([]string{"", "default", "exact", "regex", "tags"}, r.pathIs):
		return fmt.Errorf("the purge method %q is none of default, exact, regex and tags", r.pathIs)
	case named && target == "/":
		return nil
	case r.pathIs == "regex" || method == "BAN" && target != "/" && r.pathIs == "":
		return r.readURLPattern(target, true)
	case r.pathIs == "exact" || r.pathIs == "default" && !strings.HasSuffix(target, "*"):
		r.Targets = append(r.Targets, target)
		return nil
	case named || r.pathIs != "tags" && (method == "PURGE" || method == "SOFTPURGE" || method == "URIBAN"):
		r.readWildcard(target)
		return nil
	default:
		return fmt.Errorf("this %s names no tags and no URL in a way that the tier knows", method)
	}
}
