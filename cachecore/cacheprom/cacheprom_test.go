package cacheprom_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/cacheprom"
	"github.com/cachetier/cachetier/test/testenv"
)

func TestACacheAndAHubShareARegistry(t *testing.T) {
	client := testenv.StartRedis(t).Client(t)
	cache, err := cachecore.New(cachecore.Options[string]{
		Store: cachecore.Composite(
			cachecore.Memory(cachecore.MemoryOptions{}), cachecore.Redis(client, cachecore.RedisOptions{})),
		Channel: cachecore.ChannelOptions{Client: client, Name: "news"},
	})
	testenv.OK(t, err)
	t.Cleanup(func() { _ = cache.Close() })
	hub, err := cachecore.NewHub(cachecore.HubOptions{})
	testenv.OK(t, err)
	t.Cleanup(func() { _ = hub.Close() })

	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(cacheprom.NewCollector("a", cache), cacheprom.NewCollector(`"b"`, hub))
	testenv.Equal(t, "a name is taken twice", registry.Register(cacheprom.NewCollector("a", hub)) == nil, false)
	testenv.Equal(t, "a name is no text", registry.Register(cacheprom.NewCollector("\xff", hub)) == nil, false)
	testenv.OK(t, cache.Set(t.Context(), "k", "v", 0))
	for _, key := range []string{"k", "k", "absent"} {
		_, _, err := cache.Get(t.Context(), key)
		testenv.OK(t, err)
	}

	scraped := httptest.NewRecorder()
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(scraped, httptest.NewRequest(http.MethodGet, "/", nil))
	for _, line := range []string{
		`# TYPE cachecore_hits_total counter`, `cachecore_hits_total{cache="a"} 2`, `cachecore_hits_total{cache="\"b\""} 0`,
		`cachecore_level_misses_total{cache="a",level="1"} 1`, `cachecore_level_entries{cache="a",level="0"} 1`,
		`cachecore_channel_connected{cache="a"} 1`, `cachecore_channel_messages_total{cache="a"} 1`,
		`# TYPE cachecore_level_size_bytes gauge`, `# TYPE cachecore_channel_wait_seconds_total counter`,
	} {
		if !strings.Contains(scraped.Body.String(), line+"\n") {
			t.Fatalf("no %s in\n%s", line, scraped.Body)
		}
	}
}
