//go:build sites

package sites

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/testenv"
)

// wordPressConfig stands in for Debian's, which reads /etc/wordpress. WordPress may call nothing but the tier.
const wordPressConfig = `<?php
define('DB_HOST', '%s'); define('DB_NAME', 'site'); define('DB_USER', 'site'); define('DB_PASSWORD', '%s');
define('WP_HOME', 'https://blog.example'); define('WP_SITEURL', WP_HOME); define('WP_DEFAULT_THEME', 'twentytwentyone');
define('WP_HTTP_BLOCK_EXTERNAL', true); define('WP_ACCESSIBLE_HOSTS', '127.0.0.1'); define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';
if (($_SERVER['HTTP_X_FORWARDED_PROTO'] ?? '') === 'https') $_SERVER['HTTPS'] = 'on';
%s
require_once ABSPATH . 'wp-settings.php';
`

// The block above lets WordPress call its own name, which here leads nowhere.
const noCallsToItself = `<?php
add_filter('pre_http_request', fn ($answer, $options, $url) =>
    str_starts_with($url, 'http://127.0.0.1:') ? $answer : new WP_Error('blocked', $url), 10, 3);
`

const wordPressInstall = `
define('WP_INSTALLING', true);
require '%s/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';
wp_install('A blog', 'ann', 'ann@blog.example', false, '', '%s');
$wp_rewrite->set_permalink_structure('/%%postname%%/');
flush_rewrite_rules(false);
`

func startWordPress(t *testing.T) *site {
	recipe, root := manual.Read(t, "docs/recipes/site.md"), filepath.Join(t.TempDir(), "wordpress")
	s := startTier(t, recipe, "https://blog.example", "wordpress")
	run(t, "cp", "--recursive", "--dereference", "/usr/share/wordpress", root)
	tier := manual.Replace(t, recipe.Block(t, "php", "define("), "blog-cache:8080", s.pods[0].Addrs.Proxy)
	write(t, root+"/wp-config.php", fmt.Sprintf(wordPressConfig, startDatabase(t), password, tier))
	write(t, root+"/wp-content/mu-plugins/purge.php", recipe.Block(t, "php", "add_action"))
	write(t, root+"/wp-content/mu-plugins/offline.php", noCallsToItself)
	run(t, "php", "-d", "sendmail_path=/bin/true", "-r", fmt.Sprintf(wordPressInstall, root, password))
	s.serve(root)
	return s
}

func TestWordPress(t *testing.T) {
	s := startWordPress(t)
	const post, other, editors = "/hello-world/", "/sample-page/", "Howdy, "
	for _, path := range []string{"/", post + "?utm_source=mail", other} {
		s.expectAnonymous(path, "A blog", editors).ExpectHeader(t, "Content-Encoding", "gzip")
	}
	s.expectAnonymous("/wp-content/themes/twentytwentyone/style.css?ver=1", "Twenty Twenty-One", editors)

	ann := s.newBrowser()
	ann.get("/wp-admin/").Expect(t, http.StatusFound, "").ExpectHeader(t, "Location", s.url+"/wp-login.php")
	ann.get("/wp-login.php").Expect(t, http.StatusOK, "loginform")
	ann.post("/wp-login.php", url.Values{"log": {"ann"}, "pwd": {password}, "testcookie": {"1"}}).
		Expect(t, http.StatusFound, "")
	for _, path := range []string{"/", post, "/wp-admin/edit.php"} {
		ann.expectOwn(path, editors)
	}
	s.expectAnonymous(post, "Welcome to WordPress", editors)

	// These are the block editor's requests.
	nonce := "X-WP-Nonce: " + ann.get("/wp-admin/admin-ajax.php?action=rest-nonce").Expect(t, http.StatusOK, "").Body
	save := func(path, fields string, status int) {
		t.Helper()
		ann.send(http.MethodPost, "/wp-json/wp/v2/posts"+path, fields, nonce, "Content-Type: application/json").
			Expect(t, status, "")
	}
	save("/1", `{"content": "The new text"}`, http.StatusOK)
	s.newBrowser().get(other).ExpectHeader(t, "Cache-Status", "hit")
	s.expectAnonymous(post, "The new text", editors)
	s.expectAnonymous("/", "The new text", editors)

	s.expectAnonymous("/feed/", "The new text", editors)
	save("", `{"title": "A second post", "status": "publish"}`, http.StatusCreated)
	s.expectAnonymous("/feed/", "A second post", editors)

	save("", `{"title": "Plans", "content": "A secret", "status": "private"}`, http.StatusCreated)
	ann.expectOwn("/plans/", "A secret")
	s.newBrowser().get("/plans/").Expect(t, http.StatusNotFound, "")

	s.newBrowser().send("PURGE", "/.*", "", "X-Purge-Method: regex").Expect(t, http.StatusForbidden, "192.0.2.1")
	testenv.Contains(t, s.newBrowser().get("/feed/").Header.Get("Cache-Status"), "hit")
}
