package command

import (
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestTheCollectorsHeadroomFollowsTheGarbageUpToHalfOfMaxSize(t *testing.T) {
	const miB = 1 << 20
	for _, c := range []struct {
		name                   string
		live, garbage, maxSize int64
		percent                int
	}{
		{"idle", 160, 0, 128, 10}, {"busy", 160, 40, 128, 25}, {"flooded", 160, 900, 128, 40},
		{"large and idle", 4000, 0, 4096, 5}, {"nearly empty", 2, 900, 128, 400}, {"with no memory level", 16, 900, 0, 200},
	} {
		testenv.Equal(t, c.name, collectorPercent(c.live*miB, c.garbage*miB, c.maxSize*miB), c.percent)
	}
}
