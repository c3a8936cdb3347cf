package client

import (
	"context"
	"encoding/json"
	"net/http"
)

// Insights is what one pod has learnt of its traffic. Counts are halved each hour, so they follow recent traffic.
// Keys, prefixes, names and patterns are users' text, and may hold control characters.
type Insights struct {
	// MaxSize is that of the first level in bytes, or zero if that is not memory.
	MaxSize int64 `json:"maxSize,omitempty"`
	Reads   int64 `json:"reads"`
	// Sizes run from a quarter of MaxSize to eight times it. If there are none, Note says why.
	Sizes []Size `json:"sizes"`
	Note  string `json:"note,omitempty"`
	// Settled is set once there have been five reads for each entry in memory.
	Settled   bool       `json:"settled"`
	HotKeys   []HotKey   `json:"hotKeys"`
	Prefixes  []Prefix   `json:"prefixes"`
	Splitters []Splitter `json:"splitters,omitempty"`
	// MissReasons has the counts of the metric cachetier_misses_total, which are never halved.
	MissReasons map[string]int64 `json:"missReasons"`
	Families    []Family         `json:"families,omitempty"`
}

// Size is the share of the reads that memory of one size would have answered.
type Size struct {
	MaxSize  int64   `json:"maxSize"`
	HitRatio float64 `json:"hitRatio"`
	// Rough is set where so few entries fit, for traffic so bursty, that a tier's hit ratio differs between runs.
	Rough bool `json:"rough,omitempty"`
}

// HotKey is a key or a URL.
type HotKey struct {
	Key   string `json:"key"`
	Reads int64  `json:"reads"`
}

// Prefix is the keys or URLs that start alike.
type Prefix struct {
	Prefix string `json:"prefix"`
	Hits   int64  `json:"hits"`
	Misses int64  `json:"misses"`
	Writes int64  `json:"writes"`
}

// Splitter is a query parameter or a cookie whose values make one page miss again.
type Splitter struct {
	// Kind is "parameter" or "cookie".
	Kind string `json:"kind"`
	Name string `json:"name"`
	// Misses had another value than an earlier miss of the page. Same got the same body, and Changed another.
	Misses  int64 `json:"misses"`
	Same    int64 `json:"same"`
	Changed int64 `json:"changed"`
}

// Family is keys of one shape, in keyspace Native.
type Family struct {
	// Pattern is its first key, with a star for each variable part.
	Pattern  string `json:"pattern"`
	Database int    `json:"database"`
	Held     bool   `json:"held"`
	// Reason is "pays", "listed", "changes", "readOnce" or "scripts".
	Reason string `json:"reason"`
}

// Insights asks whichever pod answers.
func (c *Client) Insights(ctx context.Context) (Insights, error) {
	var insights Insights
	_, body, err := c.do(ctx, http.MethodGet, "/v1/insights", http.Header{}, nil)
	if err == nil {
		err = json.Unmarshal(body, &insights)
	}
	return insights, err
}
