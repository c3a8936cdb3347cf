package keyapi_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/cachetier/cachetier/internal/pod/keyapi"
	"github.com/cachetier/cachetier/test/podtest"
	"github.com/cachetier/cachetier/test/testenv"
)

func pair(t *testing.T, spec ...string) (a, b podtest.Replica) {
	spec = append(spec, podtest.Composite(testenv.StartRedis(t).Addr))
	return podtest.Start(t, spec...), podtest.Start(t, spec...)
}

func TestAnyKeyKeepsItsValueTypeAndLifetime(t *testing.T) {
	a, b := pair(t)
	for _, key := range []string{"k", "a/b", "a//b", "..", "?#%", "\xff\x00\r\n", "{", strings.Repeat("k", 4096)} {
		path := "/v1/keys/" + url.PathEscape(key)
		a.Call("GET", path, "").Expect(t, 404, "no such key")
		a.Call("PUT", path+"?ttl=1000s", "of "+key, "Content-Type: text/x-note").Expect(t, 204, "")
		b.Call("GET", path, "").Expect(t, 200, "of "+key).ExpectHeader(t, "Content-Type", "text/x-note").
			ExpectHeader(t, "Cache-TTL", "9")
		b.Call("HEAD", path, "").Expect(t, 200, "").ExpectHeader(t, "Content-Length", fmt.Sprint(len(key)+3))
		a.Call("PUT", path, "").Expect(t, 204, "")
		b.Call("GET", path, "").Expect(t, 200, "").ExpectHeader(t, "Content-Type", "application/octet-stream").
			ExpectHeader(t, "Cache-TTL", "")
		a.Call("DELETE", path, "").Expect(t, 204, "")
		a.Call("DELETE", path, "").Expect(t, 204, "")
		b.Call("GET", path, "").Expect(t, 404, "")
	}
}

func TestInvalidateByKeyTagAndAll(t *testing.T) {
	a, b := pair(t, "ttl: 1000s")
	for body, gone := range map[string]string{
		`{"keys": ["1"]}`: "1", `{"tags": ["even"], "keys": []}`: "2", `{"tags": ["a b"]}`: "123", `{"all": true}`: "123",
		`{}`: "",
	} {
		for key, tag := range map[string]string{"1": "odd", "2": "even", "3": "odd"} {
			a.Call("PUT", "/v1/keys/"+key+"?tag=a+b&tag="+tag, "v").Expect(t, 204, "")
			b.Call("GET", "/v1/keys/"+key, "").ExpectHeader(t, "Cache-TTL", "9")
		}
		a.Call("POST", "/v1/invalidate", body).Expect(t, 204, "")
		for _, key := range []string{"1", "2", "3"} {
			b.Call("GET", "/v1/keys/"+key, "").Expect(t, map[bool]int{true: 404, false: 200}[strings.Contains(gone, key)], "")
		}
	}
}

func TestLeases(t *testing.T) {
	a, b := pair(t, "herd: {leaseTTL: 10m}")
	lease := func(r testenv.Response) string {
		return "Cache-Lease: " + r.Expect(t, 404, "").ExpectHeader(t, "Cache-Lease-TTL", "600").Header.Get("Cache-Lease")
	}
	revoked := lease(a.Call("GET", "/v1/keys/k?lease=true", ""))
	b.Call("DELETE", "/v1/keys/k", "")
	a.Call("POST", "/v1/leases/k", "", revoked).Expect(t, 409, "revoked")
	a.Call("PUT", "/v1/keys/k", "old", revoked).Expect(t, 409, "revoked")
	a.Call("PUT", "/v1/keys/k", "old", "Cache-Lease: ").Expect(t, 409, "revoked")
	b.Call("GET", "/v1/keys/k", "").Expect(t, 404, "")

	b.Call("DELETE", "/v1/leases/k", "", lease(a.Call("GET", "/v1/keys/k?lease=true", ""))).Expect(t, 204, "")
	held := lease(a.Call("GET", "/v1/keys/k?lease=true", ""))
	wait := testenv.Concurrently(20, func(i int) testenv.Response {
		return []podtest.Replica{a, b}[i%2].Call("GET", "/v1/keys/k?lease=true", "")
	})
	podtest.AwaitWaiters(t, 20, a, b)
	b.Call("POST", "/v1/leases/k", "", held).Expect(t, 204, "")
	b.Call("PUT", "/v1/keys/k", "new", held).Expect(t, 204, "")
	for _, response := range wait() {
		response.Expect(t, 200, "new")
	}
}

func TestBadInputIsAProblemThatNamesItsCauseAndChangesNothing(t *testing.T) {
	r := podtest.Start(t, podtest.Alone, "maxValueSize: 1Ki")
	r.Call("PUT", "/v1/keys/k?tag=t", "kept")
	for _, c := range []struct {
		method, path, body string
		status             int
		cause              string
	}{
		{"PUT", "/v1/keys/k?ttl=30", "", 400, "such as 30s"},
		{"PUT", "/v1/keys/k?ttl=-1s", "", 400, "positive"},
		{"PUT", "/v1/keys/k?tll=1s", "", 400, "tll"},
		{"PUT", "/v1/keys/k?tag=", "", 400, "invalid tag"},
		{"PUT", "/v1/keys/k", strings.Repeat("x", 1025), 413, "1024 bytes"},
		{"GET", "/v1/keys/", "", 400, "1 to 4096"},
		{"GET", "/v1/keys/" + strings.Repeat("k", 4097), "", 400, "1 to 4096"},
		{"GET", "/v1/keys/k?lease=maybe", "", 400, "true or false"},
		{"POST", "/v1/keys/k", "", 405, "GET, HEAD, PUT, DELETE"},
		{"POST", "/v1/leases/k", "", 400, "Cache-Lease"},
		{"GET", "/v2", "", 404, "no such route"},
		{"POST", "/v1/invalidate", `{"key": ["k"]}`, 400, "unknown field"},
		{"POST", "/v1/invalidate", `{"all": true} x`, 400, "more follows"},
		{"POST", "/v1/invalidate", `{"keys": ["k"], "tags": [""]}`, 400, "invalid tag"},
		{"POST", "/v1/invalidate", `{"keys": [""], "tags": ["t"]}`, 400, "1 to 4096"},
		{"POST", "/v1/invalidate", `{"keys": ["k"], "urls": ["/"]}`, 400, "spec.origin"},
	} {
		r.Call(c.method, c.path, c.body).Expect(t, c.status, c.cause).
			ExpectHeader(t, "Content-Type", "application/problem+json")
	}
	for _, route := range keyapi.Routes {
		for _, authorization := range []string{
			"Authorization: ", "Authorization: Bearer ", testenv.Bearer + "x", "Authorization: Basic " + testenv.Token,
		} {
			testenv.Request(route.Method, "http://"+r.Addrs.API+strings.Replace(route.Path, "{key}", "k", 1), "", authorization).
				Expect(t, 401, "").ExpectHeader(t, "WWW-Authenticate", "Bearer")
		}
	}
	r.Call("GET", "/v1/keys/k", "").Expect(t, 200, "kept")
}

func TestTheOpenAPIFileHasExactlyTheRoutes(t *testing.T) {
	text, err := os.ReadFile("../../../docs/openapi.yaml")
	testenv.OK(t, err)
	var document struct {
		Paths map[string]map[string]json.RawMessage
	}
	testenv.OK(t, yaml.Unmarshal(text, &document))
	var documented, served []string
	for path, operations := range document.Paths {
		delete(operations, "parameters")
		for method, raw := range operations {
			var operation struct{ Parameters []struct{ Name, In string } }
			testenv.OK(t, json.Unmarshal(raw, &operation))
			var query []string
			for _, parameter := range operation.Parameters {
				if parameter.In == "query" {
					query = append(query, parameter.Name)
				}
			}
			documented = append(documented, fmt.Sprint(strings.ToUpper(method), " ", path, query))
		}
	}
	for _, route := range keyapi.Routes {
		served = append(served, fmt.Sprint(route.Method, " ", route.Path, route.Parameters))
	}
	slices.Sort(documented)
	slices.Sort(served)
	testenv.Equal(t, "operations", fmt.Sprint(documented), fmt.Sprint(served))
}
