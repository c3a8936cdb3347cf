package native

import (
	"strings"

	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/resp/native/upstream"
)

// noteRead takes the name of the reply's copy, and the keys that the read is about.
func (c *connection) noteRead(name string, keys []string, outcome insights.Outcome) {
	if len(keys) == 0 || !strings.HasPrefix(name, item.ReplyPrefix) {
		c.Insights.Read(name, outcome)
	} else {
		c.Insights.ReadReply(name, keys[0], outcome)
	}
}

// notePassed tells the insights of a command that goes to Redis.
func (f *forwarder) notePassed(cmd *upstream.Command, args [][]byte) {
	if !cmd.Writes && (!cmd.Keepable || f.tx.inMulti) {
		return
	}
	f.keys = cmd.Keys(f.keys[:0], args)
	defer clear(f.keys)
	for i, key := range f.keys {
		if cmd.Writes {
			f.Insights.Write(f.ViewKey(key))
		} else if i == 0 {
			f.Insights.Read(f.ViewKey(key), insights.Unkept)
		}
	}
}
