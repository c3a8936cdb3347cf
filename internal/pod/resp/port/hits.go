package port

import (
	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/intake"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/prefetch"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// HitsAtOnce is how many pipelined GETs are looked up together.
const HitsAtOnce = 16

// hitRun is those GETs. Their keys are views of the input or of text, and so last only for the lookup.
type hitRun struct {
	keys   [HitsAtOnce]string
	values [HitsAtOnce][]byte
	text   []byte
}

func (r *hitRun) name(db int, key []byte) string {
	if db == 0 {
		return item.Key(intake.InPlace(key))
	}
	start := len(r.text)
	r.text = item.AppendKeyIn(r.text, db, key)
	return intake.InPlace(r.text[start:])
}

// ViewKey is Key with no allocation. Its result is valid as long as arg, and until the next call.
func (c *Client) ViewKey(arg []byte) string {
	c.hits.text = c.hits.text[:0]
	return c.hits.name(c.DB, arg)
}

// answerHits is the short way for the commonest command, a GET that memory holds. It answers the
// run of such GETs that the input starts with, and reports whether that was all of it.
func (c *Client) answerHits() bool {
	for in, run := c.in.In, &c.hits; in.Buffered() > 0; {
		unread, _ := in.Peek(in.Buffered())
		var ends [HitsAtOnce + 1]int
		n := 0
		for run.text = run.text[:0]; n < HitsAtOnce; n++ {
			key, size := plainGet(unread[ends[n]:])
			if size == 0 {
				break
			}
			run.keys[n], ends[n+1] = run.name(c.DB, key), ends[n]+size
		}
		if n == 0 {
			return false
		}
		hits := c.writeHits(c.session.PeekRun(run.values[:0], run.keys[:n]))
		c.Insights.Hits(run.keys[:hits])
		_, _ = in.Discard(ends[hits])
		if hits < HitsAtOnce {
			return in.Buffered() == 0
		}
	}
	return true
}

// writeHits writes values until the budget has no room for one, and returns how many it has written.
func (c *Client) writeHits(values [][]byte) (hits int) {
	for ; hits < len(values) && c.Sending.TryAdd(values[hits]); hits++ {
		prefetch.Text(values[hits])
	}
	clear(values[hits:]) // the writes may wait, and nothing counts these
	for i := range hits {
		wire.WriteBulk(c.Out, values[i])
		values[i] = nil
	}
	c.Sending.Release()
	c.RESPReads[backend.Hit].Add(int64(hits))
	c.RESPCommands.Add(int64(hits))
	return hits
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
