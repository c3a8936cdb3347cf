package resp

import (
	"bufio"
	"bytes"
	"context"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/intake"
)

func FuzzReaderKeepsItsLimits(f *testing.F) {
	f.Add([]byte("*2\r\n$3\r\nGET\r\n$1\r\nk\r\nPING  now\r\n*-1\r\n"))
	f.Fuzz(func(t *testing.T, input []byte) {
		read := func(input []byte) *reader { return newReader(bytes.NewReader(input), intake.NewBudget(1<<20)) }
		for r := read(input); ; r.hold.Release() {
			args, err := r.command(context.Background(), beforeAuth)
			if r.hold.Size() > beforeAuth.total || int64(len(args)) > beforeAuth.arguments {
				t.Fatalf("%d arguments of %d bytes", len(args), r.hold.Size())
			} else if err != nil {
				return
			}
			command := array()
			for _, arg := range args {
				command.items = append(command.items, bulk(arg))
			}
			var framed bytes.Buffer
			out := bufio.NewWriter(&framed)
			command.write(out, 2)
			_ = out.Flush()
			if again, err := read(framed.Bytes()).command(context.Background(), beforeAuth); err != nil ||
				!slices.EqualFunc(args, again, bytes.Equal) {
				t.Fatalf("%q came back as %q, %v", args, again, err)
			}
		}
	})
}

func FuzzAPlainGetIsWhatTheReaderReads(f *testing.F) {
	f.Add([]byte("*2\r\n$3\r\nGET\r\n$12\r\ntwelve bytes\r\nPING\r\n"))
	f.Add([]byte("*2\r\n$3\r\nget\r\n$01\r\nk\r\n"))
	f.Add([]byte("*2\r\n$3\r\nget\r\n$1\r\nk\r"))
	f.Fuzz(func(t *testing.T, input []byte) {
		key, size := plainGet(input)
		if size == 0 {
			return
		}
		r := newReader(bytes.NewReader(input[:size]), intake.NewBudget(1<<20))
		args, err := r.command(context.Background(), beforeAuth)
		if err != nil || len(args) != 2 || !is(args[0], "get") || !bytes.Equal(args[1], key) || r.in.Buffered() > 0 {
			t.Fatalf("a GET of %q reads as %q, %v", key, args, err)
		}
	})
}

func FuzzArguments(f *testing.F) {
	f.Add("-9223372036854775808", `[a-c]*\?[^x`)
	f.Fuzz(func(t *testing.T, text, pattern string) {
		n, valid := integer([]byte(text))
		want, err := strconv.ParseInt(text, 10, 64)
		if canonical := err == nil && strconv.FormatInt(want, 10) == text; valid != canonical || valid && n != want {
			t.Fatalf("%q reads as %d, %t", text, n, valid)
		}
		globMatches(pattern, text)
		escaped := strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`).Replace(text)
		if !globMatches(escaped, text) || !globMatches("*"+escaped+"?", pattern+text+"!") {
			t.Fatalf("%q does not match itself", text)
		}
	})
}
