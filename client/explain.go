package client

import (
	"context"
	"encoding/json"
	"net/http"
)

// Explanation says what a tier does with a GET to its proxy port. The sentences are for people, and may change.
type Explanation struct {
	// URL is without the parameters that the tier ignores.
	URL string `json:"url"`
	// Cacheable is set if such requests are answered from the cache, and Stored if a fresh page is there now.
	Cacheable bool `json:"cacheable"`
	Stored    bool `json:"stored"`
	// Status is the response's, or zero if there is none.
	Status int `json:"status,omitempty"`
	// TTLSeconds is how much longer the response is fresh.
	TTLSeconds float64 `json:"ttlSeconds"`
	Reason     string  `json:"reason"`
	// Advice is what to change to have the response cached.
	Advice string   `json:"advice,omitempty"`
	Notes  []string `json:"notes,omitempty"`
}

// Explain asks about a URL, for a request with headers such as "Cookie: theme=dark". If no page is stored,
// the tier asks its origin once. It stores nothing.
func (c *Client) Explain(ctx context.Context, url string, headers ...string) (Explanation, error) {
	body, err := json.Marshal(struct {
		URL     string   `json:"url"`
		Headers []string `json:"headers,omitempty"`
	}{url, headers})
	if err == nil {
		_, body, err = c.do(ctx, http.MethodPost, "/v1/explain", http.Header{"Content-Type": {"application/json"}}, body)
	}
	var explanation Explanation
	if err == nil {
		err = json.Unmarshal(body, &explanation)
	}
	return explanation, err
}
