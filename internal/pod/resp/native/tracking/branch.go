package tracking

import (
	"context"
	"slices"
)

// Branch returns the part of a client that tracks on one shard of a Cluster. Its invalidations go where the
// client's do. The caller must Stop it.
func (c *Client) Branch(shard *Table) *Client { return &Client{table: shard, id: c.id, inbox: c.inbox} }

// Follow gives a branch the settings of its client. If its shard refuses them, the client is told to drop everything.
func (c *Client) Follow(ctx context.Context, client *Client) {
	same := c.On() && c.mode == client.mode && c.noLoop == client.noLoop && c.redirect == client.redirect &&
		slices.Equal(c.prefixes, client.prefixes)
	if !client.On() {
		c.Stop()
	} else if !same && c.start(ctx, 0, client.options, client.tracker.inbox) != nil {
		client.DropAll()
	}
}

// DropAll tells a client that tracks to drop all its copies.
func (c *Client) DropAll() {
	if c.On() {
		c.table.tell(c.tracker, nil)
	}
}

// Marked reports whether CLIENT CACHING holds for the present command.
func (c *Client) Marked() bool { return c.caching }

// Mark tells a branch what Marked was for its next command.
func (c *Client) Mark(marked bool) { c.caching = marked }
