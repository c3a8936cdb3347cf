package shards

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// Warm asks a peer for each shard in turn. A request starts with the name of the shard's channel, on a line.
func (c *Cluster) Warm(ctx context.Context, peer cachecore.Peer) (sum cachecore.Warmth, err error) {
	sum.Full = true
	for _, s := range c.Layout().Shards {
		warmth, failure := s.Warm(ctx, func(ctx context.Context, request []byte) (io.ReadCloser, error) {
			return peer(ctx, append([]byte(s.ChannelName+"\n"), request...))
		})
		sum.Entries, sum.Full, err = sum.Entries+warmth.Entries, sum.Full && warmth.Full, errors.Join(err, failure)
	}
	return sum, err
}

// Offer answers a request of Warm.
func (c *Cluster) Offer(ctx context.Context, request []byte, w io.Writer, include func(string, item.Item) bool) error {
	name, rest, _ := bytes.Cut(request, []byte("\n"))
	for _, s := range c.Layout().Shards {
		if s.ChannelName == string(name) {
			return s.Offer(ctx, rest, w, include)
		}
	}
	return errors.New("this pod knows no such shard")
}
