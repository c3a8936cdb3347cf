// Package slot knows the slots of a Redis Cluster: which a key is in, how to place a bookkeeping key in one, and
// which share a master.
package slot

import (
	"strconv"
	"strings"
	"sync"
)

// Count is how many slots a Cluster has.
const Count = 16384

// Of returns the slot of a key, as the Redis Cluster specification defines it.
func Of(key string) int { return Prefix{}.Of(key) }

// hashTag returns "" for a key that has none.
func hashTag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	if tag, _, closed := strings.Cut(rest, "}"); closed {
		return tag
	}
	return ""
}

func checksum(crc uint16, text string) uint16 {
	for i := range len(text) {
		crc = crc<<8 ^ crcSteps[byte(crc>>8)^text[i]]
	}
	return crc
}

// crcSteps has what each byte adds to a CRC-16/XMODEM.
var crcSteps = func() (steps [256]uint16) {
	for b := range steps {
		crc := uint16(b) << 8
		for range 8 {
			crc = crc<<1 ^ crc>>15*0x1021
		}
		steps[b] = crc
	}
	return steps
}()

// Tag returns a hash tag, braces included, that selects the slot of key. Wrapping the key itself
// in braces would not do: it may hold braces of its own.
func Tag(key string) string { return TagOf(Of(key)) }

// TagOf is Tag for the number of a slot.
func TagOf(slot int) string { return string(AppendTag(make([]byte, 0, 16), slot)) }

// AppendTag appends what TagOf returns.
func AppendTag(b []byte, slot int) []byte {
	return append(strconv.AppendInt(append(b, '{'), int64(smallestNumbers()[slot]), 10), '}')
}

// Steerable reports whether a Tag that follows prefix can take effect, or is not needed because
// prefix holds a whole hash tag.
func Steerable(prefix string) bool {
	_, rest, opened := strings.Cut(prefix, "{")
	return !opened || strings.Index(rest, "}") > 0
}

var smallestNumbers = sync.OnceValue(func() *[Count]int32 {
	var table [Count]int32
	for n, left := int32(1), Count; left > 0; n++ {
		if slot := Of(strconv.Itoa(int(n))); table[slot] == 0 {
			table[slot] = n
			left--
		}
	}
	return &table
})
