package rfc9111

import (
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// UsualTagHeaders carry tags whatever the tier's settings are.
var UsualTagHeaders = []string{"Cache-Tag", "Surrogate-Key"}

// earlierMaxTags is the most that earlier releases stored a page with.
const earlierMaxTags = 127

// SplitTags returns the tags in header lines, which spaces or commas separate.
func SplitTags(lines []string) (tags []string) {
	for _, line := range lines {
		tags = slices.AppendSeq(tags, strings.FieldsSeq(strings.ReplaceAll(line, ",", " ")))
	}
	return tags
}

// TagsOf returns a response's tags, each once. further are the headers that carry some, beside the usual ones.
func TagsOf(header *message.Header, further []string) []string {
	tags := append(SplitTags(header.Values("Surrogate-Key")), Split(header.Values("Cache-Tag"))...)
	// Earlier releases took a,b for one tag, and callers may still purge by that.
	if words := strings.Fields(strings.Join(header.Values("Surrogate-Key"), " ")); len(words) <= earlierMaxTags {
		for _, word := range words {
			if len(word) <= MaxTagSize && strings.Contains(strings.Trim(word, ","), ",") {
				tags = append(tags, word)
			}
		}
	}
	for _, name := range further {
		tags = append(tags, SplitTags(header.Values(name))...)
	}
	slices.Sort(tags)
	return slices.Compact(tags)
}

// MayCarryTags is false for the headers that origin.tags.headers refuses.
func MayCarryTags(name string) bool {
	switch name {
	case "Age", "Date", "Etag", "Last-Modified", "Location":
		return false
	default:
		return !slices.Contains(terms, name) && !strings.HasPrefix(name, "Content-")
	}
}
