package origin

import (
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/proxy/page"
)

func FuzzATargetStaysBelowTheBase(f *testing.F) {
	f.Add("/a/%2e%2e/..%2f/b?c")
	f.Fuzz(func(t *testing.T, text string) {
		u, err := url.ParseRequestURI(text)
		if err != nil {
			return
		}
		if target, err := page.Target(u); err == nil {
			sent, err := url.ParseRequestURI("/base" + target)
			if err != nil || !strings.HasPrefix(path.Clean(strings.ReplaceAll(sent.Path, `\`, "/"))+"/", "/base/") {
				t.Fatalf("%q leads to %v, %v", text, sent, err)
			}
		}
	})
}
