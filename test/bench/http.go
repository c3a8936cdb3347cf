package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/test/testenv"
)

// server is a running HTTP cache.
type server struct {
	name, url string
	pid       int
}

// origin serves /SIZE/anything, cacheably, after 100 ms.
type origin struct {
	addr  string
	loads atomic.Int64
	// authority is the certificate of one that speaks TLS.
	authority string
}

func startOrigin(t testenv.T) *origin {
	o := &origin{}
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.loads.Add(1)
		time.Sleep(100 * time.Millisecond)
		size := strings.Split(r.URL.Path, "/")[1]
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Content-Length", size)
		fmt.Fprint(w, strings.Repeat("x", int(number(size))))
	}))
	t.Cleanup(s.Close)
	o.addr = s.Listener.Addr().String()
	return o
}

const composite = "type: Composite, levels: [{memory: {}}, {redis: {}}]"

func (o *origin) ours(t testenv.T, redis string) server { return o.oursWith(t, redis, "") }

func (o *origin) url() string {
	if o.authority != "" {
		return "https://" + o.addr
	}
	return "http://" + o.addr
}

func (o *origin) oursWith(t testenv.T, redis, settings string) server {
	var secret string
	if o.authority != "" {
		secret, settings = testenv.Secret("ca", "ca.crt", o.authority), settings+", caSecretRef: {name: ca}"
	}
	r := testenv.StartReplica(t, secret+testenv.Tier("t", composite, "origin: {url: '"+o.url()+"'"+settings+"}"), redis)
	return server{us, "http://" + r.Proxy, r.PID()}
}

func peer(t testenv.T, name, addr string, argv ...string) server {
	p := testenv.NewProcess(t, argv...)
	p.Start()
	t.Cleanup(func() { _ = p.Stop() }) // a kill would leave its workers behind
	testenv.Eventually(t, name, func() bool {
		return testenv.Request(http.MethodGet, "http://"+addr+"/1/", "").Status == http.StatusOK
	})
	return server{name, "http://" + addr, p.PID()}
}

func (o *origin) nginx(t testenv.T, _ string) server { return o.nginxWith(t, "") }

func (o *origin) nginxWith(t testenv.T, settings string) server {
	return o.nginxAt(t, testenv.FreeAddr(t), settings)
}

// nginxAt runs it through the words of a command, if there are any.
func (o *origin) nginxAt(t testenv.T, addr, settings string, through ...string) server {
	dir, upstream := t.TempDir(), strings.Replace(o.url(), o.addr, "site", 1)
	user := map[bool]string{true: "user root;"}[os.Geteuid() == 0]
	config := fmt.Sprintf(`%s daemon off; pid pid; error_log stderr; worker_processes 1; worker_rlimit_nofile 16384;
events { worker_connections 8192; }
http {
  access_log off; sendfile on; keepalive_requests 100000000; open_file_cache max=1000;
  client_body_temp_path t1; proxy_temp_path t2; fastcgi_temp_path t3; uwsgi_temp_path t4; scgi_temp_path t5;
  proxy_cache_path cache keys_zone=cache:64m use_temp_path=off;
  upstream site { server %s; keepalive 256; keepalive_requests 100000000; }
  proxy_http_version 1.1; proxy_set_header Connection "";
  server { listen %s backlog=4096; %s location / { proxy_pass %[5]s; proxy_cache cache; proxy_cache_lock on; }
    # With the lock, requests for what cannot be cached would each wait for the one before.
    location /private { proxy_pass %[5]s; proxy_cache cache; } }
}`, user, o.addr, addr, settings, upstream)
	return peer(t, "nginx", addr, append(through,
		"/usr/sbin/nginx", "-p", dir, "-e", "stderr", "-c", testenv.WriteFile(t, "nginx.conf", config))...)
}

func (o *origin) varnish(t testenv.T, _ string) server {
	addr := testenv.FreeAddr(t)
	return peer(t, "Varnish", addr, "/usr/sbin/varnishd", "-F", "-j", "none", "-T", "none",
		"-a", addr, "-b", o.addr, "-s", "malloc,256m", "-n", filepath.Join(t.TempDir(), "work"))
}

func (s server) hits(t testenv.T, size, connections int) contender {
	url := fmt.Sprintf("%s/%d/", s.url, size)
	testenv.Request(http.MethodGet, url, "").Expect(t, http.StatusOK, "x")
	return loaded(s.name, s.pid, func() (requests, rate, p99 float64) {
		return s.wrk(t, "-c", strconv.Itoa(connections), url)
	})
}

func (s server) wrk(t testenv.T, args ...string) (requests, rate, p99 float64) {
	command := []string{"taskset", "-c", generatorCore, "wrk", "--latency", "-t1", "-d", span.String()}
	out := output(append(command, args...)...)
	testenv.Equal(t, s.name+" gave errors", strings.Contains(out, "Non-2xx"), false)
	return number(find(`(\d+) requests in`, out)), number(find(`Requests/sec:\s+(\S+)`, out)),
		milliseconds(must(time.ParseDuration(find(`\s99%\s+(\S+)`, out))))
}

func httpHits(t testenv.T, r *results) {
	o, redis := startOrigin(t), testenv.StartRedis(t)
	servers := pinned(func() []server { return []server{o.ours(t, redis.Addr), o.nginx(t, ""), o.varnish(t, "")} })
	for _, c := range []struct {
		kib    int
		target float64
	}{{1, 1.2}, {100, 1}} {
		var contenders []contender
		for _, s := range servers {
			contenders = append(contenders, s.hits(t, c.kib<<10, 64))
		}
		title := fmt.Sprintf("HTTP hit, %d KiB, 64 connections", c.kib)
		r.compare(comparison{title, serverUnits, false, c.target}, contenders...)
	}
}

var (
	herdUnits = []string{"ms to the last answer", "loads"}
	coldURLs  atomic.Int64
)

// herd connects first, and then has every caller ask for one new URL.
func (o *origin) herd(t testenv.T, name string, replicas []server, callers int) contender {
	return contender{name, func() []float64 {
		conns := make([]net.Conn, callers)
		for i := range conns {
			conns[i] = must(net.Dial("tcp", strings.TrimPrefix(replicas[i%len(replicas)].url, "http://")))
		}
		request := fmt.Sprintf("GET /1024/%d HTTP/1.1\r\nHost: bench\r\n\r\n", coldURLs.Add(1))
		before, began := o.loads.Load(), time.Now()
		statuses := testenv.Concurrently(callers, func(i int) int {
			must(io.WriteString(conns[i], request))
			//nolint:bodyclose // the connection is closed below
			response := must(http.ReadResponse(bufio.NewReader(conns[i]), nil))
			must(io.Copy(io.Discard, response.Body))
			return response.StatusCode
		})()
		took := time.Since(began)
		for i, conn := range conns {
			testenv.Equal(t, name+"'s status", statuses[i], http.StatusOK)
			testenv.OK(t, conn.Close())
		}
		time.Sleep(200 * time.Millisecond) // for the server to see them close
		return []float64{milliseconds(took), float64(o.loads.Load() - before)}
	}}
}

func herds(t testenv.T, r *results) {
	o, redis := startOrigin(t), testenv.StartRedis(t)
	var contenders []contender
	for _, start := range []func(testenv.T, string) server{o.ours, o.nginx, o.varnish} {
		replicas := []server{start(t, redis.Addr), start(t, redis.Addr), start(t, redis.Addr)}
		contenders = append(contenders, o.herd(t, replicas[0].name, replicas, 1000))
	}
	r.compare(comparison{"1,000 callers, three replicas, 100 ms origin", herdUnits, true, 1 / 1.5}, contenders...)
}
