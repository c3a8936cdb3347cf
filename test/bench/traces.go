package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/maypok86/otter/v2"
	"github.com/ulikunitz/xz"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/testenv"
)

func hitRatios(t testenv.T, _ *results) {
	if *traces == "" {
		t.Logf("no -traces, so no hit ratios")
		return
	}
	files := must(filepath.Glob(filepath.Join(*traces, "*.trace.xz")))
	testenv.Equal(t, *traces+" has traces", len(files) > 0, true)
	sizes := []int{500, 2000, 8000}
	for _, file := range files {
		var keys []string
		for key := range slices.Chunk(must(io.ReadAll(must(xz.NewReader(bytes.NewReader(must(os.ReadFile(file))))))), 4) {
			keys = append(keys, strconv.Itoa(int(binary.BigEndian.Uint32(key))))
		}
		keys = keys[:min(len(keys), 1_000_000)]
		replay := func(name string, open func(size int) (hit func(key string) bool)) contender {
			return contender{name, func() (percentages []float64) {
				for _, size := range sizes {
					hit, hits := open(size), 0
					for _, key := range keys {
						if hit(key) {
							hits++
						} else {
							runtime.Gosched() // a load takes time, in which a cache that evicts in the background catches up
						}
					}
					percentages = append(percentages, 100*float64(hits)/float64(len(keys)))
				}
				return percentages
			}}
		}
		title := fmt.Sprintf("Hits on %s, %d requests", strings.TrimSuffix(filepath.Base(file), ".trace.xz"), len(keys))
		table(title, []string{"% with 500 entries", "2,000", "8,000"}, []contender{
			replay(us, func(size int) func(string) bool {
				c := closing(t, cachecore.Options[string]{Store: cachecore.Memory(cachecore.MemoryOptions{MaxEntries: size})})
				return func(key string) bool {
					load := func(context.Context, *cachecore.Load[string]) (string, error) { return "v", nil }
					return must(c.Fetch(ctx, key, load, 0)).Source == cachecore.Hit
				}
			}),
			replay("otter", otterOn(nil)),
			// At a replay's speed, otter's background goroutine falls behind and never hears of some hits.
			replay("otter, evicting in the caller", otterOn(func(work func()) { work() })),
			replay("LRU", func(size int) func(string) bool {
				c := must(lru.New[string, string](size))
				return func(key string) bool {
					_, hit := c.Get(key)
					c.Add(key, "v")
					return hit
				}
			}),
		})
	}
}

func otterOn(executor func(func())) func(size int) func(key string) bool {
	return func(size int) func(string) bool {
		c := otter.Must(&otter.Options[string, string]{MaximumSize: size, Executor: executor})
		return func(key string) bool {
			_, hit := c.GetIfPresent(key)
			if !hit {
				c.Set(key, "v")
			}
			return hit
		}
	}
}
