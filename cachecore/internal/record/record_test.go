package record

import (
	"bytes"
	"slices"
	"testing"
	"time"
)

func FuzzDecode(f *testing.F) {
	for _, compression := range []Compression{None, Gzip, Deflate, Zstd} {
		r := Record{Payload: bytes.Repeat([]byte("ab"), 100), Lifetime: time.Hour, Tags: []string{"t"}}
		r.Stamp = Stamp{"e", 3, "spares"}
		f.Add(r.Encode(compression))
	}
	f.Fuzz(func(t *testing.T, stored []byte) {
		const limit = 4096
		r, err := Decode(stored, limit)
		if err != nil {
			return
		}
		again, err := Decode(r.Encode(None), limit)
		if err != nil || !bytes.Equal(again.Payload, r.Payload) || !slices.Equal(again.Tags, r.Tags) ||
			again.Windows != r.Windows ||
			again.Stamp != r.Stamp {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
	})
}
