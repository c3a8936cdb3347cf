package copies

import (
	"context"
	"slices"
	"time"

	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// keepTouching tells Redis which keys memory has answered, or it would evict the hottest as the least used.
func (k *Keyspace) keepTouching(ctx context.Context) {
	const interval = 250 * time.Millisecond
	for ticks := time.Tick(interval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		for db, keys := range k.Usage.Hits.Take() {
			if k.Redis.Known().Touches {
				k.Lines.Of(db).Share(ctx, k.touches(keys))
			}
		}
	}
}

func (k *Keyspace) touches(keys []string) (commands [][]byte) {
	for part := range slices.Chunk(keys, k.keysAtOnce()) {
		commands = append(commands, wire.AppendCommand(nil, append([]string{"TOUCH"}, part...)))
	}
	return commands
}

// keysAtOnce is how many keys may share a command. In a Cluster, they would have to share a slot.
func (k *Keyspace) keysAtOnce() int {
	if k.IsShard() {
		return 1
	}
	return namesAtOnce
}
