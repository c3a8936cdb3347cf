package insights

import (
	"hash/maphash"
	"iter"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/insights/top"
)

// The kinds of a Splitter.
const (
	Parameter = "parameter"
	Cookie    = "cookie"
)

// The counts of a splitter.
const (
	splitCount = iota
	sameCount
	changedCount
)

const (
	splitterPlaces, longestName = 128, 64
	// These bound the work for one miss.
	mostParts, mostCompared = 24, 256 << 10
)

// splits finds the parameters and cookies whose values make one page miss again and again. It keeps only hashes of
// values, which may be secrets.
type splits struct {
	names *top.Table
	// sightings has, for a name in some context, the value and the body that it last came with.
	sightings *[4096]sighting
}

type sighting struct{ context, value, body uint32 }

func newSplits() splits {
	return splits{names: top.New(splitterPlaces, longestName), sightings: new([4096]sighting)}
}

// swap returns the earlier sighting, if that had another value.
func (s *splits) swap(context uint64, value, body uint32) (earlier sighting, differs bool) {
	place := &s.sightings[context%uint64(len(s.sightings))]
	earlier, *place = *place, sighting{uint32(context >> 32), value, body}
	return earlier, earlier.context == place.context && earlier.value != value
}

// MissedPage notes a URL whose page was loaded, or could have been stored but for the request's cookies. cookies are
// the lines that have chosen the page, if any. body is nil unless it is whole, and that of a 200.
func (r *Recorder) MissedPage(key string, cookies []string, body []byte) {
	path, query, _ := strings.Cut(key, "?")
	if r == nil || query == "" && len(cookies) == 0 {
		return
	}
	var digest uint32
	if body != nil {
		digest = uint32(maphash.Bytes(r.seed, body[:min(len(body), mostCompared)])+uint64(len(body))) | 1
	}
	page, whole := maphash.String(r.seed, path), uint64(0)
	for name, value := range parts("&", query) {
		whole += r.hashOfPart(name, value)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for name, value := range parts("&", query) {
		r.sight(Parameter, name, value, page, whole-r.hashOfPart(name, value), digest)
	}
	// A visitor's cookies all differ from the next one's, so the others are no part of a cookie's context.
	for name, value := range parts(";", cookies...) {
		r.sight(Cookie, name, value, page+whole, 0, digest)
	}
}

func (r *Recorder) hashOfPart(name, value string) uint64 {
	return maphash.Comparable(r.seed, [2]uint64{maphash.String(r.seed, name), maphash.String(r.seed, value)})
}

func parts(separator string, lines ...string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		count := 0
		for _, line := range lines {
			for part := range strings.SplitSeq(line, separator) {
				name, value, _ := strings.Cut(strings.TrimSpace(part), "=")
				count++
				if count > mostParts || name != "" && !yield(name, value) {
					return
				}
			}
		}
	}
}

// sight compares a miss with the last one that had the same other parts, and with the last that had the same body.
// The second finds parameters that change together, as those of a campaign do.
func (r *Recorder) sight(kind, name, value string, page, others uint64, body uint32) {
	named, valued := r.hashOfPart(kind, name), uint32(maphash.String(r.seed, value))
	context := func(of ...uint64) uint64 { return maphash.Comparable(r.seed, [4]uint64{named, page, of[0], of[1]}) }
	earlier, splits := r.splits.swap(context(others, 0), valued, body)
	same := false
	if body != 0 {
		_, same = r.splits.swap(context(0, uint64(body)), valued, body)
	}
	count := func(which int) { r.splits.names.Add(named, kind[:1], name, which, false) }
	if splits || same {
		count(splitCount)
	}
	if splits && body != 0 && earlier.body != 0 && earlier.body != body {
		count(changedCount)
	} else if same {
		count(sameCount)
	}
}
