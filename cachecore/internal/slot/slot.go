// Package slot places bookkeeping keys in the Redis Cluster slot of the key that they belong to.
package slot

import (
	"strconv"
	"strings"
	"sync"
)

const count = 16384

// Of returns the slot of a key, as the Redis Cluster specification defines it.
func Of(key string) int {
	if _, rest, opened := strings.Cut(key, "{"); opened {
		if tag, _, closed := strings.Cut(rest, "}"); closed && tag != "" {
			key = tag
		}
	}
	var crc uint16 // CRC-16/XMODEM
	for i := range len(key) {
		crc ^= uint16(key[i]) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
	}
	return int(crc) % count
}

// Tag returns a hash tag, braces included, that selects the slot of key. Wrapping the key itself
// in braces would not do: it may hold braces of its own.
func Tag(key string) string { return "{" + strconv.Itoa(int(smallestNumbers()[Of(key)])) + "}" }

// Steerable reports whether a Tag that follows prefix can take effect, or is not needed because
// prefix holds a whole hash tag.
func Steerable(prefix string) bool {
	_, rest, opened := strings.Cut(prefix, "{")
	return !opened || strings.Index(rest, "}") > 0
}

var smallestNumbers = sync.OnceValue(func() *[count]int32 {
	var table [count]int32
	for n, left := int32(1), count; left > 0; n++ {
		if slot := Of(strconv.Itoa(int(n))); table[slot] == 0 {
			table[slot] = n
			left--
		}
	}
	return &table
})
