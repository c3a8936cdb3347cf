//go:build compat

package compat

import (
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cachetier/cachetier/test/internal/library"
	"github.com/cachetier/cachetier/test/testenv"
)

// In these tests the writer has stopped before the reader starts, so all that they share is what Redis holds.

func TestStoredEntriesAreRead(t *testing.T) {
	plain := map[string]string{
		"short": "v", "empty": "", "compressible": strings.Repeat("value ", 1000), "large": strings.Repeat("v", 1<<20),
		"like-an-entry": "\xffCT\x01", "like-an-item": "\xffCI\x01v", "%FFkey": "a key that is stored with a prefix",
	}
	inBothDirections(t, func(t *testing.T, writing, reading testenv.Version) {
		for _, compression := range []string{"None", "Gzip", "Deflate", "Zstd"} {
			t.Run(compression, func(t *testing.T) {
				server := testenv.StartRedis(t)
				writer := startPod(t, writing, server, "type: Redis, redis: {compression: "+compression+"}")
				for key, value := range plain {
					writer.put(key, value)
				}
				writer.put("typed?ttl=1h", plain["compressible"], "Content-Type: text/x-test")
				writer.put("tagged?tag=a&tag=b", "kept")
				writer.put("invalidated?tag=c", "gone")
				writer.invalidate(`{"tags": ["c"]}`)
				testenv.OK(t, writer.Stop())
				stored := server.Client(t).StrLen(t.Context(), "default/t:compressible").Val()
				testenv.Equal(t, "compressed", stored > 0 && stored < 1000, compression != "None")

				reader := startPod(t, reading, server, "type: Redis")
				for key, value := range plain {
					reader.expect(key, value).ExpectHeader(t, "Cache-TTL", "")
				}
				typed := reader.expect("typed", plain["compressible"]).ExpectHeader(t, "Content-Type", "text/x-test")
				ttl, err := strconv.ParseFloat(typed.Header.Get("Cache-TTL"), 64)
				testenv.OK(t, err)
				testenv.Equal(t, "the lifetime is kept", ttl > 3000 && ttl <= 3600, true)
				reader.expectMiss("invalidated")
				reader.expect("tagged", "kept")
				reader.invalidate(`{"tags": ["b"]}`)
				reader.expectMiss("tagged")
			})
		}
	})
}

// On Sentinel and Cluster an entry carries its server's mark, and on a Cluster its lease and tags have slots.
func TestStoredEntriesAreReadOnSentinelAndCluster(t *testing.T) {
	inBothDirections(t, func(t *testing.T, writing, reading testenv.Version) {
		sentinel, cluster := testenv.StartSentinel(t), testenv.StartCluster(t)
		for _, external := range []string{
			"mode: Sentinel, masterName: " + testenv.MasterName + ", addresses: ['" + sentinel.Addr + "']",
			"mode: Cluster, addresses: ['" + strings.Join(cluster.Addrs(), "', '") + "']",
		} {
			spec := "type: Redis, redis: {external: {" + external + "}}"
			writer := startPod(t, writing, sentinel.Redis, spec)
			writer.put("tagged?tag=a", "v")
			lease := writer.api(http.MethodGet, "keys/leased?lease=true", "").Header.Get("Cache-Lease")
			writer.Kill() // stopping might release the lease

			reader := startPod(t, reading, sentinel.Redis, spec)
			reader.put("leased", "v", "Cache-Lease: "+lease)
			reader.expect("tagged", "v")
			reader.invalidate(`{"tags": ["a"]}`)
			reader.expectMiss("tagged")
		}
	})
}

func TestStoredPagesAreServed(t *testing.T) {
	type request struct {
		path    string
		headers []string
	}
	requests := []request{
		{path: "/plain?b=2&a=1"}, {path: "/missing"}, {path: "/moved"}, {path: "/large"}, {path: "/gzip"},
		{"/public", []string{"Cookie: user=1"}},
		{"/varied", []string{"Accept-Language: en"}}, {"/varied", []string{"Accept-Language: de"}}, {path: "/varied"},
	}
	inBothDirections(t, func(t *testing.T, writing, reading testenv.Version) {
		server, origin := testenv.StartRedis(t), startOrigin(t)
		spec := "type: Redis, redis: {compression: Zstd}, herd: {negativeTTL: 1h}, " + origin.spec()
		writer := startPod(t, writing, server, spec)
		var stored []testenv.Response
		for _, r := range requests {
			stored = append(stored, writer.page(r.path, r.headers...).ExpectHeader(t, "Cache-Status", "stored"))
		}
		private := writer.page("/private").Expect(t, http.StatusOK, "load")
		testenv.OK(t, writer.Stop())

		reader := startPod(t, reading, server, spec)
		for i, r := range requests {
			got := reader.page(r.path, r.headers...).Expect(t, stored[i].Status, stored[i].Body)
			got.ExpectHeader(t, "Cache-Status", "hit").ExpectHeader(t, "X-Twice", "a, b")
			for _, name := range []string{"Content-Type", "Content-Encoding", "Location", "ETag", "Vary", "Date"} {
				testenv.Equal(t, r.path+": "+name, got.Header.Get(name), stored[i].Header.Get(name))
			}
		}
		// What a page may not answer is stored with it too.
		again := reader.page("/private").Expect(t, http.StatusOK, "load")
		testenv.Equal(t, "a private page is shared", again.Body == private.Body, false)
		reader.page("/plain?b=2&a=1", "Cookie: user=1").ExpectHeader(t, "Cache-Status", "fwd=")
		reader.page("/varied", "Accept-Language: fr").Expect(t, http.StatusOK, "fr")

		reader.invalidate(`{"urls": ["/varied"], "tags": ["/large"]}`)
		reader.page("/varied", "Accept-Language: de").ExpectHeader(t, "Cache-Status", "fwd=uri-miss")
		reader.page("/large").ExpectHeader(t, "Cache-Status", "fwd=uri-miss")
	})
}

func TestTheLibraryReadsStoredValuesAndAbsences(t *testing.T) {
	inBothDirections(t, func(t *testing.T, writing, reading testenv.Version) {
		origin := startOrigin(t)
		config := library.Config{Redis: testenv.StartRedis(t).Addr, Prefix: "p", Origin: origin.url, NegativeTTL: time.Hour}
		for _, version := range []testenv.Version{writing, reading} {
			replica := version.StartLibraryReplica(t, config)
			values, err := replica.Do(library.Call{Method: library.GetSet, Keys: []string{"/value", "/missing"}})
			testenv.OK(t, err)
			testenv.Equal(t, "values", strings.Join(values, ","), "load 1,")
			testenv.Equal(t, "loads", origin.loads.Load(), 2)
			replica.Kill()
		}
	})
}
