package proxy_test

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

// bodyFiles returns what the open files hold.
func bodyFiles() (contents []string) {
	descriptors, _ := filepath.Glob("/proc/self/fd/*")
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); strings.HasPrefix(target, "/memfd:body") {
			content, _ := os.ReadFile(descriptor)
			contents = append(contents, string(content))
		}
	}
	return contents
}

func TestAHotLargePageComesFromAFileUntilItIsInvalidated(t *testing.T) {
	const size = 100 << 10
	t.Run("while it runs", func(t *testing.T) {
		r, _ := alone(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "max-age=3600")
			_, _ = io.WriteString(w, strings.Repeat(w.Header().Get("Serial"), size))
		})
		conn := testenv.Dial(t, r.Addrs.Proxy)
		in := bufio.NewReader(conn)
		for _, serial := range []string{"1", "2"} {
			get := func() {
				_, _ = io.WriteString(conn, "GET / HTTP/1.1\r\nHost: x\r\n\r\n")
				testenv.Equal(t, "the body is that of load "+serial, readResponse(t, in).Body == strings.Repeat(serial, size), true)
			}
			for !strings.Contains(strings.Join(bodyFiles(), ""), strings.Repeat(serial, size)) {
				get()
			}
			get()
			testenv.OK(t, r.Cache.Clear(t.Context()))
		}
	})
	testenv.Equal(t, "files after the pod has stopped", len(bodyFiles()), 0)
}
