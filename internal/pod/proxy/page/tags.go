package page

import (
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Beside the origin's tags, a page has some of ours: one for each of several prefixes of its path,
// and with origin.hosts two for its URL. A purge by prefix or across hosts is then a purge by tag,
// whose cost does not depend on the number of pages.

// taggedDepth is how many segments of a path get a tag at their end, and finelyTaggedDepth within too.
const taggedDepth, finelyTaggedDepth = 8, 3

// taggedLengths are the bytes into a segment at which a prefix gets a tag.
var taggedLengths = []int{1, 2, 4, 8}

// tagSize is that of each of our tags.
const tagSize = 11

// tag starts with a byte that no text has. It holds the origin, since tiers may share a channel.
func (s *Store) tag(parts ...string) string {
	return string(s.appendTag(make([]byte, 0, tagSize), parts...))
}

func (s *Store) appendTag(b []byte, parts ...string) []byte {
	all := append(append(make([]string, 0, 4), parts...), s.Prefix)
	return append(append(b, 0xff), appendDigest(make([]byte, 0, digestSize), all)[:tagSize-1]...)
}

// The kinds of our tags.
const (
	prefixTag = "prefix"
	// urlTag is for one host name under any scheme and port, or without a name for every host.
	urlTag = "url"
	// anyPurgeTag is in every purge by our tags from a pod with no origin.tags.headers. Earlier releases put it on
	// a page in place of all the others, where the origin's left no room.
	anyPurgeTag = "any"
	// unreadTag is for a response header that may carry tags, but was not read for them.
	unreadTag = "unread"
	// rootTag replaces that of the prefix /, where there are origin.tags.headers.
	rootTag = "root"
)

// During a rollout that changes origin.tags.headers, some pods store pages without the tags that a purge names.
// That purge must remove those pages, and in a steady tier no others. So a pod that has the field also purges:
//
//   - the prefix /, which all the pages of pods without the field have, whatever their release. Its own pages have
//     rootTag instead, and anyPurgeTag, by which those pods can still purge everything;
//   - the unreadTag of each of its headers, which pods with another list put on a page that has that header.

// wellKnownTagHeaders get an unreadTag from every pod, so that a purge by tag is made even where they are not listed.
var wellKnownTagHeaders = []string{
	"Cache-Tags", "Purge-Cache-Tags", "X-Cache-Tags", "X-Drupal-Cache-Tags", "X-Magento-Tags", "Xkey",
}

func (s *Store) hasTagHeaders() bool { return len(s.Plan.Origin.TagHeaders) > 0 }

// Tags returns an entry's tags, given the origin's. They are parts of one new string, so that the entry does not
// keep the response's head.
func (r *Resource) Tags(origins ...string) []string {
	s, b := r.Store, make([]byte, 0, 512)
	for _, tag := range origins {
		b = append(b, tag...)
	}
	theirs, prefixes := len(b), appendTaggedPrefixes(make([]string, 0, 24), cleanPath(r.Target))
	if s.hasTagHeaders() {
		b, prefixes = s.appendTag(s.appendTag(b, rootTag), anyPurgeTag), prefixes[1:]
	}
	for _, prefix := range prefixes {
		b = s.appendTag(b, prefixTag, prefix)
	}
	if r.Site.Host != "" {
		b = s.appendTag(s.appendTag(b, urlTag, "", r.Target), urlTag, r.Site.HostName(), r.Target)
	}
	all, tags := string(b), make([]string, len(origins)+(len(b)-theirs)/tagSize)
	for i := range tags {
		size := tagSize
		if i < len(origins) {
			size = len(origins[i])
		}
		tags[i], all = all[:size], all[size:]
	}
	return tags
}

// UnlistedTagHeaders returns the well-known ones that a response has, and that the tier does not read.
func (s *Store) UnlistedTagHeaders(response *message.Header) []string {
	return slices.DeleteFunc(slices.Clone(wellKnownTagHeaders), func(name string) bool {
		return !response.Has(name) || slices.Contains(s.tagHeaders, name)
	})
}

func (r *Resource) appendUnread(tags []string, response *message.Header) []string {
	s := r.Store
	for name := range response.All() {
		unread := s.hasTagHeaders() && rfc9111.MayCarryTags(name) || slices.Contains(wellKnownTagHeaders, name)
		if unread && !slices.Contains(s.tagHeaders, name) {
			tags = append(tags, s.tag(unreadTag, name))
		}
	}
	return tags
}

// appendTaggedPrefixes appends those of a path that have a tag, shortest first. Whether a prefix has one depends
// on that prefix alone, so every path that starts with this one has them all too.
func appendTaggedPrefixes(prefixes []string, path string) []string {
	prefixes = append(prefixes, "/")
	for depth, start := 0, 1; depth < taggedDepth; depth++ {
		segment, _, ended := strings.Cut(path[start:], "/")
		for _, length := range taggedLengths {
			if depth < finelyTaggedDepth && length <= len(segment) {
				prefixes = append(prefixes, path[:start+length])
			}
		}
		if !ended {
			break
		}
		start += len(segment) + 1
		prefixes = append(prefixes, path[:start])
	}
	return prefixes
}
