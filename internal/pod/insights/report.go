package insights

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode/utf8"
)

const (
	// leastReads of the sample make an error of 4 points unlikely.
	leastReads = 1000
	// A level has settled once it has had so many reads for each of its entries.
	readsPerEntry = 5

	mostHotKeys, mostPrefixes, mostSplitters = 32, 64, 16
)

// Report is the part of the answer to GET /v1/insights that a Recorder has. docs/openapi.yaml describes the fields.
type Report struct {
	MaxSize int64  `json:"maxSize,omitempty"`
	Reads   int64  `json:"reads"`
	Sizes   []Size `json:"sizes"`
	// Note says why there are no sizes.
	Note      string     `json:"note,omitempty"`
	Settled   bool       `json:"settled"`
	HotKeys   []HotKey   `json:"hotKeys"`
	Prefixes  []Prefix   `json:"prefixes"`
	Splitters []Splitter `json:"splitters,omitempty"`
}

// Size is the share of the reads that memory of one size would have answered.
type Size struct {
	MaxSize  int64   `json:"maxSize"`
	HitRatio float64 `json:"hitRatio"`
	Rough    bool    `json:"rough,omitempty"`
}

// HotKey is a key or a URL.
type HotKey struct {
	Key   string `json:"key"`
	Reads int64  `json:"reads"`
}

// Prefix is the keys or URLs that start alike.
type Prefix struct {
	Prefix string `json:"prefix"`
	Hits   int64  `json:"hits"`
	Misses int64  `json:"misses"`
	Writes int64  `json:"writes"`
}

// Splitter is a parameter or a cookie.
type Splitter struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
	// Misses had another value than an earlier miss of the page. Same got the same body, and Changed another.
	Misses  int64 `json:"misses"`
	Same    int64 `json:"same"`
	Changed int64 `json:"changed"`
}

// Report returns what is known now.
func (r *Recorder) Report() Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settle()
	report := Report{MaxSize: r.level.MaxBytes, Reads: whole(r.reads), HotKeys: []HotKey{}, Prefixes: []Prefix{}}
	report.Sizes, report.Note = r.sizes()
	report.Settled = report.Note == "" && r.reads >= readsPerEntry*r.model.Entries()
	for key, counts := range r.hot.All() {
		report.HotKeys = append(report.HotKeys, HotKey{Text(key), whole(counts[hitCount] + counts[missCount])})
	}
	for prefix, counts := range r.prefixes.All() {
		report.Prefixes = append(report.Prefixes,
			Prefix{Text(prefix), whole(counts[hitCount]), whole(counts[missCount]), whole(counts[writeCount])})
	}
	for name, counts := range r.splits.names.All() {
		kind := map[byte]string{Parameter[0]: Parameter, Cookie[0]: Cookie}[name[0]]
		report.Splitters = append(report.Splitters,
			Splitter{kind, Text(name[1:]), whole(counts[splitCount]), whole(counts[sameCount]), whole(counts[changedCount])})
	}
	report.HotKeys = largest(report.HotKeys, mostHotKeys, func(k HotKey) int64 { return k.Reads })
	report.Prefixes = largest(report.Prefixes, mostPrefixes, func(p Prefix) int64 { return p.Hits + p.Misses + p.Writes })
	report.Splitters = largest(report.Splitters, mostSplitters, func(s Splitter) int64 { return s.Misses })
	return report
}

// Sizes returns those of Report, which have no text of the users'.
func (r *Recorder) Sizes() []Size {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settle()
	sizes, _ := r.sizes()
	return sizes
}

func (r *Recorder) sizes() (sizes []Size, note string) {
	if r.model == nil {
		return []Size{}, "The first level is not memory, so there is no maxSize to choose."
	}
	if r.sampledReads() < leastReads {
		return []Size{}, fmt.Sprintf("There is too little traffic to tell: %d reads, and about %d are needed.",
			whole(r.reads), whole(leastReads/r.model.Share()))
	}
	for i, ratio := range r.model.HitRatios(r.hits, r.reads) {
		sizes = append(sizes, Size{r.level.SizeAt(i), math.Round(ratio*1e4) / 1e4, r.model.IsRough(i)})
	}
	return sizes, ""
}

func whole(count float64) int64 { return int64(math.Round(count)) }

func largest[T any](all []T, most int, size func(T) int64) []T {
	all = slices.DeleteFunc(all, func(t T) bool { return size(t) == 0 })
	slices.SortStableFunc(all, func(a, b T) int { return cmp.Compare(size(b), size(a)) })
	return all[:min(len(all), most)]
}

// Text spells the bytes that are not UTF-8 as \xff, since JSON would make them all alike.
func Text(key string) string {
	var text strings.Builder
	for key != "" {
		c, size := utf8.DecodeRuneInString(key)
		if c == utf8.RuneError && size == 1 {
			fmt.Fprintf(&text, `\x%02x`, key[0])
		} else {
			text.WriteRune(c)
		}
		key = key[size:]
	}
	return text.String()
}
