package resp

import (
	"unsafe"

	"github.com/cachetier/cachetier/internal/backend"
	"github.com/cachetier/cachetier/internal/item"
)

// answerHits is the short way for the commonest command, a GET that memory holds. It waits for
// input, answers the run of such GETs at its start, and leaves whatever follows to the reader.
func (c *session) answerHits() error {
	for in := c.in.in; ; {
		if _, err := in.Peek(1); err != nil {
			return err
		}
		unread, _ := in.Peek(in.Buffered())
		var hits int64
		for key, size := plainGet(unread); size > 0; key, size = plainGet(unread) {
			// Peek keeps no key, so this one need not be copied.
			result, found := c.Cache.Peek(item.Key(unsafe.String(unsafe.SliceData(key), len(key))))
			if !found {
				break
			}
			writeBulk(c.out, result.Value.Body)
			unread, hits = unread[size:], hits+1
		}
		c.RESPReads[backend.Hit].Add(hits)
		_, _ = in.Discard(in.Buffered() - len(unread))
		if len(unread) > 0 {
			return nil
		}
	}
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
	if length == 0 || length > item.MaxKeySize || len(data) < end+2 || string(data[at:at+2]) != "\r\n" || string(data[end:end+2]) != "\r\n" {
		return nil, 0
	}
	return data[at+2 : end], end + 2
}
