package tier

import (
	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/insights"
)

// count records the read of a key. source is Shared for one that has waited for a lease.
func (r reader) count(key string, result *lookupResult, source cachecore.Source) {
	found := result.Err == nil
	r.RESPReads.CountRead(found, source)
	r.Insights.Read(key, insights.OutcomeOf(found && source == cachecore.Hit, result))
}

func (s *session) noteWrite(c call) {
	if c.apply != nil && !c.readOnly {
		for key := range c.keys.of(c.args) {
			s.Insights.Write(s.ViewKey(key))
		}
	}
}
