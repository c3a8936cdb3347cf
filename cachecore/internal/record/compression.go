package record

import (
	"bytes"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// Compression is the algorithm of one record. The numbers are stored.
type Compression uint8

// The algorithms.
const (
	None Compression = iota
	Gzip
	Deflate
	Zstd
)

const (
	smallestWorthCompressing = 64
	// A frame chooses its window, and so the memory that decoding it takes.
	zstdWindow = 1 << 20
)

type compressor interface {
	io.WriteCloser
	Reset(io.Writer)
}

// The constructors fail only on bad options, and these are constant.
var (
	compressors = [...]sync.Pool{
		Gzip: {New: func() any { return gzip.NewWriter(nil) }},
		Deflate: {New: func() any {
			w, _ := flate.NewWriter(nil, flate.DefaultCompression)
			return w
		}},
		Zstd: {New: func() any {
			w, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow))
			return w
		}},
	}
	zstdReaders = sync.Pool{New: func() any {
		r, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(zstdWindow))
		return r
	}}
)

// compress falls back to None where compressing gains nothing.
func compress(algorithm Compression, plain []byte) ([]byte, Compression) {
	if algorithm == None || len(plain) < smallestWorthCompressing {
		return plain, None
	}
	w := compressors[algorithm].Get().(compressor)
	defer compressors[algorithm].Put(w)
	var packed bytes.Buffer
	w.Reset(&packed)
	if _, err := w.Write(plain); err != nil || w.Close() != nil || packed.Len() >= len(plain) {
		return plain, None
	}
	return packed.Bytes(), algorithm
}

func decompress(algorithm Compression, packed []byte, limit int) ([]byte, error) {
	plain, err := expand(algorithm, packed, int64(limit)+1)
	if err != nil {
		return nil, fmt.Errorf("decompress: %w", err)
	}
	if len(plain) > limit {
		return nil, fmt.Errorf("the value is larger than the limit of %d bytes", limit)
	}
	return plain, nil
}

func expand(algorithm Compression, packed []byte, most int64) ([]byte, error) {
	var r io.Reader = bytes.NewReader(packed)
	switch algorithm {
	case None:
		return packed, nil
	case Gzip:
		unzipped, err := gzip.NewReader(r)
		if err != nil {
			return nil, err
		}
		r = unzipped
	case Deflate:
		r = flate.NewReader(r)
	case Zstd:
		decoder := zstdReaders.Get().(*zstd.Decoder)
		defer zstdReaders.Put(decoder)
		if err := decoder.Reset(r); err != nil {
			return nil, err
		}
		r = decoder
	default:
		return nil, fmt.Errorf("unknown compression %d", algorithm)
	}
	return io.ReadAll(io.LimitReader(r, most))
}
