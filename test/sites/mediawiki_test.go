//go:build sites

package sites

import (
	"html"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/testenv"
)

const mediaWikiRoot = "/usr/share/mediawiki"

func startMediaWiki(t *testing.T) *site {
	recipe, dir := manual.Read(t, "docs/recipes/site.md"), t.TempDir()
	s := startTier(t, recipe, "https://wiki.example", "mediawiki")
	run(t, "php", mediaWikiRoot+"/maintenance/install.php", "--confpath", dir, "--server", s.url, "--scriptpath", "",
		"--dbserver", startDatabase(t), "--dbname", "site", "--dbuser", "site", "--dbpass", password,
		"--skins", "Vector", "--pass", password, "A wiki", "Ann")
	file := filepath.Join(dir, "LocalSettings.php")
	generated, err := os.ReadFile(file)
	testenv.OK(t, err)
	write(t, file, string(generated)+"\n$wgPingback = $wgEnableEmail = false; $wgCacheDirectory = '"+dir+"';\n"+
		manual.Replace(t, recipe.Block(t, "php", "$wgUseCdn"),
			"wiki-cache:8080", s.pods[0].Addrs.Proxy, podNetwork, "127.0.0.0/8"))
	s.serve(mediaWikiRoot, "MW_CONFIG_FILE="+file)
	return s
}

// submit fills in a form of MediaWiki's, and keeps the hidden fields that are named.
func (b *browser) submit(path string, form url.Values, hidden ...string) {
	b.t.Helper()
	page := b.get(path).Expect(b.t, http.StatusOK, "<form").Body
	for _, name := range hidden {
		input := find(b.t, `(<input[^>]* name=['"]`+name+`['"][^>]*>)`, page)
		form.Set(name, html.UnescapeString(find(b.t, ` value=['"]([^'"]*)`, input)))
	}
	b.post(path, form).Expect(b.t, http.StatusFound, "")
}

func (b *browser) edit(title, text string) {
	b.t.Helper()
	b.submit("/index.php?action=submit&title="+url.QueryEscape(title), url.Values{
		"wpTextbox1": {text}, "wpSave": {"1"}, "wpUltimateParam": {"1"},
	}, "wpEditToken", "wpStarttime", "wpEdittime", "editRevId", "wpUnicodeCheck")
}

func TestMediaWiki(t *testing.T) {
	s := startMediaWiki(t)
	const main, editors = "/wiki/Main_Page", `"wgUserName":"Ann"`
	s.expectAnonymous(main, "MediaWiki has been installed", editors).ExpectHeader(t, "Content-Encoding", "gzip")

	ann := s.newBrowser()
	ann.submit("/index.php?title=Special:UserLogin", url.Values{
		"wpName": {"Ann"}, "wpPassword": {password}, "authAction": {"login"},
	}, "wpLoginToken")
	ann.expectOwn(main, editors)
	s.expectAnonymous(main, "MediaWiki has been installed", editors)

	// The other titles look like patterns, and need escapes.
	for title, path := range map[string]string{
		"Main Page": main, "A* (search)": "/wiki/A*_(search)", "Café?": "/wiki/Caf%C3%A9%3F", "A*.b": "/wiki/A*.b",
	} {
		for _, text := range []string{"The first text", "The second text"} {
			ann.edit(title, text)
			ann.expectOwn(path, text)
			s.expectAnonymous(path, text, editors)
		}
	}
	testenv.Contains(t, ann.get("/index.php?title=Main_Page&action=history").Body, "Ann")

	s.newBrowser().send("PURGE", main, "").Expect(t, http.StatusForbidden, "192.0.2.1")
	s.php.Kill()
	s.expectAnonymous(main, "The second text", editors)
}
