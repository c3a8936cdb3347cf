package proxy

import (
	"net/http"
	"slices"
	"strings"
)

// Beside the origin's tags, a page has some of ours: one for each of several prefixes of its path,
// and with origin.hosts two for its URL. A purge by prefix or across hosts is then a purge by tag,
// whose cost does not depend on the number of pages.
const (
	maxTags    = 128
	maxTagSize = 256
	// taggedDepth is how many segments of a path get a tag at their end, and finelyTaggedDepth within too.
	taggedDepth, finelyTaggedDepth = 8, 3
)

// taggedLengths are the bytes into a segment at which a prefix gets a tag.
var taggedLengths = []int{1, 2, 4, 8}

func tagsOf(header http.Header) []string {
	tags := strings.Fields(strings.Join(header["Surrogate-Key"], " "))
	tags = append(tags, members(header["Cache-Tag"])...)
	slices.Sort(tags)
	return slices.Compact(tags)
}

// canKeep reports whether the origin's tags fit in an entry, beside one of ours.
func canKeep(tags []string) bool {
	return len(tags) < maxTags && !slices.ContainsFunc(tags, func(tag string) bool { return len(tag) > maxTagSize })
}

// ownTag starts with a byte that no text has. It holds the origin, since tiers may share a channel.
func (p *Proxy) ownTag(parts ...string) string {
	return "\xff" + digest(append(parts, p.keyPrefix)...)[:10]
}

func (p *Proxy) prefixTag(prefix string) string { return p.ownTag("prefix", prefix) }

// urlTag is for one host name under any scheme and port, or without a name for every host.
func (p *Proxy) urlTag(hostName, target string) string { return p.ownTag("url", hostName, target) }

// anyPurgeTag stands in for all our tags where the origin's leave no room. Every purge by ours includes it.
func (p *Proxy) anyPurgeTag() string { return p.ownTag("any") }

// tagsWith returns an entry's tags, given the origin's.
func (r *resource) tagsWith(origins []string) []string {
	tags := slices.Clone(origins)
	for _, prefix := range taggedPrefixes(cleanPath(r.target)) {
		tags = append(tags, r.prefixTag(prefix))
	}
	if r.site.host != "" {
		tags = append(tags, r.urlTag("", r.target), r.urlTag(r.site.hostName(), r.target))
	}
	if len(tags) > maxTags {
		return append(tags[:len(origins)], r.anyPurgeTag())
	}
	return tags
}

// taggedPrefixes are those of a path that have a tag, shortest first. Whether a prefix has one depends
// on that prefix alone, so every path that starts with this one has them all too.
func taggedPrefixes(path string) []string {
	prefixes := []string{"/"}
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
