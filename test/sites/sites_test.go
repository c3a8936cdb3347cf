//go:build sites

// Package sites runs Debian's WordPress and MediaWiki on MariaDB, behind two replicas. The tiers and the
// applications' settings are those of their recipes. `make sites` runs it.
package sites

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/test/internal/manual"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

const (
	podNetwork = "10.244.0.0/16"
	password   = "a long enough password"
)

// withoutProxies keeps the machine's settings from sending a purge elsewhere.
var withoutProxies = []string{"http_proxy=", "https_proxy=", "HTTP_PROXY=", "HTTPS_PROXY=", "no_proxy=", "NO_PROXY="}

func run(t *testing.T, argv ...string) {
	t.Helper()
	command := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	command.Env = append(os.Environ(), withoutProxies...)
	if out, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", argv[0], err, out)
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	testenv.OK(t, os.MkdirAll(filepath.Dir(path), 0o700))
	testenv.OK(t, os.WriteFile(path, []byte(text), 0o600))
}

// startDatabase returns the address of a MariaDB with the database site, which the user site may use.
func startDatabase(t *testing.T) string {
	me, err := user.Current()
	testenv.OK(t, err)
	addr, dir := testenv.FreeAddr(t), t.TempDir()
	options := []string{
		"--no-defaults", "--user=" + me.Username, "--datadir=" + filepath.Join(dir, "data"), "--skip-name-resolve",
		"--innodb-log-file-size=8M", "--innodb-flush-log-at-trx-commit=0",
	}
	run(t, append(append([]string{"mariadb-install-db"}, options...), "--skip-test-db")...)
	setup := testenv.WriteFile(t, "setup.sql",
		"CREATE DATABASE site;\nGRANT ALL ON site.* TO site@'127.0.0.1' IDENTIFIED BY '"+password+"';\n")
	server := testenv.NewProcess(t, append(append([]string{"/usr/sbin/mariadbd"}, options...), "--bind-address=127.0.0.1",
		"--port="+testenv.Port(addr), "--socket="+filepath.Join(dir, "socket"), "--init-file="+setup)...)
	server.Start()
	testenv.Eventually(t, "MariaDB", func() bool { return strings.Contains(server.Output(), "ready for connections") })
	return addr
}

// site is an application behind its recipe's tier.
type site struct {
	t      *testing.T
	url    string
	origin string
	pods   []podtest.Replica
	php    *testenv.Process
}

// startTier comes before the application, which needs its address.
func startTier(t *testing.T, recipe manual.Page, url, service string) *site {
	s := &site{t: t, url: url, origin: testenv.FreeAddr(t)}
	s.pods = manual.StartTier(t, manual.Replace(t, recipe.Block(t, "yaml", "url: http://"+service),
		"http://"+service, "http://"+s.origin, podNetwork, "127.0.0.0/8"))
	return s
}

// serve runs the application in root with nginx and PHP's FastCGI server.
func (s *site) serve(root string, variables ...string) {
	php := testenv.FreeAddr(s.t)
	s.php = testenv.NewProcess(s.t, "php-cgi", "-b", php, "-d", "sendmail_path=/bin/true")
	s.php.Env = append(append(variables, withoutProxies...), "PHP_FCGI_MAX_REQUESTS=0")
	s.php.Start()
	testenv.AwaitPort(s.t, php)
	testenv.StartNginx(s.t, s.origin, fmt.Sprintf(`include /etc/nginx/mime.types;
  server {
    listen %s; root %s; index index.php;
    location / { try_files $uri $uri/ /index.php?$args; }
    location ~ \.php$ { include /etc/nginx/fastcgi.conf; fastcgi_pass %s; }
  }`, s.origin, root, php))
}

// browser keeps cookies and takes gzip. It is its own ingress, which sends each request to the next pod.
type browser struct {
	*site
	client   *http.Client
	requests int
}

func (s *site) newBrowser() *browser {
	jar, err := cookiejar.New(nil)
	testenv.OK(s.t, err)
	home, err := url.Parse(s.url)
	testenv.OK(s.t, err)
	b := &browser{site: s, client: new(*testenv.HTTP)}
	jar.SetCookies(home, []*http.Cookie{{Name: "_ga", Value: fmt.Sprintf("%p", b)}})
	b.client.Jar, b.client.Transport = jar, b
	return b
}

func (b *browser) RoundTrip(r *http.Request) (*http.Response, error) {
	b.requests++
	r = r.Clone(r.Context())
	r.URL.Scheme, r.URL.Host = "http", b.pods[b.requests%len(b.pods)].Addrs.Proxy
	r.Header.Set("X-Forwarded-Proto", "https")
	r.Header.Set("X-Forwarded-For", "192.0.2.1")
	r.Header.Set("Accept-Encoding", "gzip")
	return testenv.HTTP.Transport.RoundTrip(r)
}

func (b *browser) send(method, path, body string, headers ...string) testenv.Response {
	b.t.Helper()
	response := testenv.RequestWith(b.client, method, b.url+path, body, headers...)
	if response.Header.Get("Content-Encoding") == "gzip" {
		reader, err := gzip.NewReader(strings.NewReader(response.Body))
		testenv.OK(b.t, err)
		text, err := io.ReadAll(reader)
		testenv.OK(b.t, err)
		response.Body = string(text)
	}
	return response
}

func (b *browser) get(path string) testenv.Response { return b.send(http.MethodGet, path, "") }

func (b *browser) post(path string, form url.Values) testenv.Response {
	return b.send(http.MethodPost, path, form.Encode(), "Content-Type: application/x-www-form-urlencoded")
}

// expectAnonymous has new visitors ask every pod. After the first, they must get hits.
func (s *site) expectAnonymous(path, text, editorsText string) testenv.Response {
	s.t.Helper()
	last := s.newBrowser().get(path).Expect(s.t, http.StatusOK, text)
	for range 2 {
		b := s.newBrowser()
		for range s.pods {
			last = b.get(path).Expect(s.t, http.StatusOK, text).ExpectHeader(s.t, "Cache-Status", "hit")
			testenv.Equal(s.t, "a visitor sees "+editorsText, strings.Contains(last.Body, editorsText), false)
		}
	}
	return last
}

// expectOwn asks every pod for a page that must be the editor's own.
func (b *browser) expectOwn(path, text string) {
	b.t.Helper()
	for range b.pods {
		b.get(path).Expect(b.t, http.StatusOK, text).ExpectHeader(b.t, "Cache-Status", "fwd=bypass")
	}
}

// find returns the group of a pattern.
func find(t *testing.T, pattern, text string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in:\n%.4000s", pattern, text)
	}
	return match[1]
}
