package cacheprom_test

import (
	"context"
	"fmt"
	"log"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/cachecore/cacheprom"
)

func Example() {
	prices, err := cachecore.New(cachecore.Options[int]{})
	if err != nil {
		log.Panic(err)
	}
	defer prices.Close()
	registry := prometheus.NewRegistry()
	registry.MustRegister(cacheprom.NewCollector("prices", prices))

	_, _, _ = prices.Get(context.Background(), "tea")
	families, _ := registry.Gather()
	for _, family := range families {
		if count := family.GetMetric()[0].GetCounter().GetValue(); count > 0 {
			fmt.Println(family.GetName(), count)
		}
	}
	// Output:
	// cachecore_level_misses_total 1
	// cachecore_misses_total 1
}
