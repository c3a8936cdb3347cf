package page

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// A page is compressed when it is stored, and its encodings are part of its entry. So that is done once for the
// tier, every client is answered from one load, and whatever removes the page removes them.
const (
	// SmallestCompressed is the body below which the further headers take about what is saved.
	SmallestCompressed = 256
	// compressorCount bounds the memory of the encoders, which is a few MiB each.
	compressorCount = 2
	// zstdWindow is within the 8 MiB that browsers allow (RFC 9659).
	zstdWindow = 1 << 20

	gzipCoding, zstdCoding = "gzip", "zstd"
)

// mayCompress leaves out what is checked for each request or is one user's. The compressed size of such a
// page could give a secret in it away.
func (r *Request) mayCompress(response rfc9111.Response, d *Draft) bool {
	if !r.Store.Plan.Origin.Compress || len(r.Store.Plan.Levels) == 0 {
		return false
	}
	namesUser := func(name string) bool {
		return (name == "Cookie" && r.Needs&item.ServesCookie != 0) || name == "Authorization" && len(r.Values(name)) > 0
	}
	size, err := strconv.Atoi(response.Header.Get("Content-Length"))
	return d.Storable(r.Needs) && d.Flags&item.MustValidate == 0 && (err != nil || size >= SmallestCompressed) &&
		!slices.ContainsFunc(d.Vary, namesUser) && !slices.ContainsFunc(r.keyHeaders, namesUser) &&
		rfc9111.MayCompress(response.Status, response.Header)
}

type compressor struct {
	gzip *gzip.Writer
	zstd *zstd.Encoder
}

var (
	compressing = make(chan struct{}, compressorCount)
	compressors = sync.Pool{New: func() any {
		encoder, _ := zstd.NewWriter(nil, // the options are valid
			zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true))
		return &compressor{gzip.NewWriter(nil), encoder}
	}}
)

func compress(body []byte) []item.Encoding {
	compressing <- struct{}{}
	defer func() { <-compressing }()
	c := compressors.Get().(*compressor)
	defer compressors.Put(c)
	var zipped bytes.Buffer
	c.gzip.Reset(&zipped)
	_, _ = c.gzip.Write(body) // a buffer takes all
	_ = c.gzip.Close()
	return []item.Encoding{
		{Name: gzipCoding, Body: bytes.Clone(zipped.Bytes())},
		{Name: zstdCoding, Body: bytes.Clone(c.zstd.EncodeAll(body, nil))},
	}
}

// encodingsOf returns those that are smaller than the body, and fit in room with it. A renewed page has them already.
func encodingsOf(page *item.Page, body []byte, room int64) (kept []item.Encoding) {
	encodings := page.Encodings
	if len(encodings) == 0 && len(body) >= SmallestCompressed {
		encodings = withHeads(page.Head, compress(body))
	}
	room -= int64(len(body))
	for _, e := range encodings {
		if size := int64(len(e.Head) + len(e.Body)); len(e.Body) < len(body) && size <= room {
			kept, room = append(kept, e), room-size
		}
	}
	return kept
}

// withHeads returns the encodings with heads that are made from the page's.
func withHeads(head []byte, encodings []item.Encoding) (made []item.Encoding) {
	for _, e := range encodings {
		header := new(message.Header).AddLines(head)
		rfc9111.Encode(header, e.Name)
		made = append(made, item.Encoding{Name: e.Name, Head: headOf(header), Body: e.Body})
	}
	return made
}

// EncodingOf returns the smallest of a page's encodings that the client takes, or nil.
func (a Asker) EncodingOf(page *item.Page) (best *item.Encoding) {
	if len(page.Encodings) == 0 {
		return nil
	}
	for _, line := range a.Values("Cache-Control") {
		if strings.Contains(strings.ToLower(line), "no-transform") {
			return nil
		}
	}
	accepted := rfc9111.AcceptedCodings(a.Values("Accept-Encoding"))
	for i := range page.Encodings {
		e := &page.Encodings[i]
		takes := e.Name == gzipCoding && accepted.Gzip || e.Name == zstdCoding && accepted.Zstd
		if takes && (best == nil || len(e.Body) < len(best.Body)) {
			best = e
		}
	}
	return best
}
