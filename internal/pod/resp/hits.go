package resp

import (
	"unsafe"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/prefetch"
)

// hitsAtOnce is how many pipelined GETs are looked up together.
const hitsAtOnce = 16

// answerHits is the short way for the commonest command, a GET that memory holds. It answers the
// run of such GETs that the input starts with, and reports whether that was all of it.
func (c *session) answerHits() bool {
	for in := c.in.in; in.Buffered() > 0; {
		unread, _ := in.Peek(in.Buffered())
		var keys [hitsAtOnce]string
		var ends [hitsAtOnce + 1]int
		n := 0
		for ; n < hitsAtOnce; n++ {
			key, size := plainGet(unread[ends[n]:])
			if size == 0 {
				break
			}
			// PeekRun keeps no key, so this one need not be copied.
			keys[n], ends[n+1] = item.Key(unsafe.String(unsafe.SliceData(key), len(key))), ends[n]+size
		}
		hits := c.writeHits(keys[:n])
		if _, _ = in.Discard(ends[hits]); hits < hitsAtOnce {
			return in.Buffered() == 0
		}
	}
	return true
}

func (c *session) writeHits(keys []string) int {
	var room [hitsAtOnce]item.Item
	values := c.Cache.PeekRun(room[:0], keys)
	for i := range values {
		prefetch.Text(values[i].Body)
	}
	for i := range values {
		writeBulk(c.out, values[i].Body)
	}
	c.RESPReads[backend.Hit].Add(int64(len(values)))
	return len(values)
}

// plainGet returns the key and size of the whole GET that data starts with, framed as clients do
// it. For anything else the size is 0.
func plainGet(data []byte) (key []byte, size int) {
	const upper, lower = "*2\r\n$3\r\nGET\r\n$", "*2\r\n$3\r\nget\r\n$"
	at, length := len(upper), 0
	if len(data) <= at || string(data[:at]) != upper && string(data[:at]) != lower || data[at] == '0' {
		return nil, 0
	}
	for ; at < len(data) && data[at]-'0' <= 9 && length <= item.MaxKeySize; at++ {
		length = length*10 + int(data[at]-'0')
	}
	end := at + 2 + length
	if length == 0 || length > item.MaxKeySize || len(data) < end+2 || string(data[at:at+2]) != "\r\n" ||
		string(data[end:end+2]) != "\r\n" {
		return nil, 0
	}
	return data[at+2 : end], end + 2
}
