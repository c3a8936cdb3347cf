package plugin

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/client"
)

// join adds up the pods' answers. The sizes are those of the pods with the first one's maxSize, by their reads.
func join(pods []client.Insights) client.Insights {
	all := client.Insights{
		MaxSize: pods[0].MaxSize, MissReasons: map[string]int64{}, HotKeys: []client.HotKey{}, Prefixes: []client.Prefix{},
	}
	joinSizes(&all, pods)
	for _, pod := range pods {
		all.HotKeys = merge(all.HotKeys, pod.HotKeys, func(k client.HotKey) string { return k.Key },
			func(sum *client.HotKey, k client.HotKey) { sum.Reads += k.Reads })
		all.Prefixes = merge(all.Prefixes, pod.Prefixes, func(p client.Prefix) string { return p.Prefix },
			func(sum *client.Prefix, p client.Prefix) {
				sum.Hits, sum.Misses, sum.Writes = sum.Hits+p.Hits, sum.Misses+p.Misses, sum.Writes+p.Writes
			})
		all.Splitters = merge(all.Splitters, pod.Splitters, func(s client.Splitter) string { return s.Kind + s.Name },
			func(sum *client.Splitter, s client.Splitter) {
				sum.Misses, sum.Same, sum.Changed = sum.Misses+s.Misses, sum.Same+s.Same, sum.Changed+s.Changed
			})
		// Each pod decides for itself, and a family counts as held if any holds it.
		all.Families = merge(all.Families, pod.Families,
			func(f client.Family) string { return fmt.Sprint(f.Database, " ", f.Pattern) },
			func(sum *client.Family, f client.Family) {
				if f.Held {
					*sum = f
				}
			})
		for reason, count := range pod.MissReasons {
			all.MissReasons[reason] += count
		}
	}
	largestFirst(all.HotKeys, func(k client.HotKey) int64 { return k.Reads })
	largestFirst(all.Prefixes, traffic)
	largestFirst(all.Splitters, func(s client.Splitter) int64 { return s.Misses })
	largestFirst(all.Families, func(f client.Family) (sum int64) {
		for _, p := range all.Prefixes {
			if p.Prefix != "" && strings.HasPrefix(f.Pattern, p.Prefix) {
				sum += traffic(p)
			}
		}
		return sum
	})
	return all
}

func traffic(p client.Prefix) int64 { return p.Hits + p.Misses + p.Writes }

func joinSizes(all *client.Insights, pods []client.Insights) {
	all.Sizes, all.Settled = []client.Size{}, true
	var busiest *client.Insights
	for _, pod := range pods {
		if pod.MaxSize != all.MaxSize {
			continue
		}
		if busiest == nil || pod.Reads > busiest.Reads {
			busiest = &pod
		}
		if len(pod.Sizes) == 0 {
			continue
		}
		all.Reads, all.Settled = all.Reads+pod.Reads, all.Settled && pod.Settled
		pod.Sizes = slices.Clone(pod.Sizes)
		for i := range pod.Sizes {
			pod.Sizes[i].HitRatio *= float64(pod.Reads)
		}
		all.Sizes = merge(all.Sizes, pod.Sizes, func(s client.Size) int64 { return s.MaxSize },
			func(sum *client.Size, s client.Size) {
				sum.HitRatio, sum.Rough = sum.HitRatio+s.HitRatio, sum.Rough || s.Rough
			})
	}
	for i, size := range all.Sizes {
		all.Sizes[i].HitRatio = math.Round(size.HitRatio/float64(max(all.Reads, 1))*1e4) / 1e4
	}
	if len(all.Sizes) == 0 {
		all.Reads, all.Note, all.Settled = busiest.Reads, busiest.Note, false
	}
}

func merge[T any, K comparable](sums, more []T, key func(T) K, add func(*T, T)) []T {
	places := make(map[K]int, len(sums))
	for i, sum := range sums {
		places[key(sum)] = i
	}
	for _, t := range more {
		if i, known := places[key(t)]; known {
			add(&sums[i], t)
		} else {
			places[key(t)], sums = len(sums), append(sums, t)
		}
	}
	return sums
}

func largestFirst[T any](all []T, size func(T) int64) {
	slices.SortStableFunc(all, func(a, b T) int { return cmp.Compare(size(b), size(a)) })
}
