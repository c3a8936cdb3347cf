package channel

import (
	"bytes"
	"testing"
	"time"
)

func FuzzDecode(f *testing.F) {
	seed := Message{
		Op:       Fill,
		Names:    []string{"k"},
		Group:    "g",
		Handled:  []string{"p"},
		Token:    "t",
		Record:   []byte("r"),
		TTL:      time.Second,
		sender:   "s",
		sequence: 9,
	}
	f.Add(string(seed.encode()))
	f.Add("a bare key")
	f.Fuzz(func(t *testing.T, payload string) {
		m, readable := decode(payload)
		if !readable {
			return
		}
		if again, readable := decode(string(m.encode())); !readable || !bytes.Equal(again.encode(), m.encode()) {
			t.Fatalf("%+v came back as %+v", m, again)
		}
	})
}
