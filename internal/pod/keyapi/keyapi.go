// Package keyapi is the HTTP key API on a tier's api port. docs/openapi.yaml describes it.
package keyapi

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// API is an http.Handler.
type API struct {
	*backend.Backend
	// Pages purges and explains URLs.
	Pages *proxy.Proxy
	// MissReasons and Families are for the insights.
	MissReasons func() map[string]int64
	Families    func() []families.Description
}

// request is an HTTP request with its key and parameters parsed.
type request struct {
	*http.Request
	key   string
	query url.Values
}

// Route is one operation.
type Route struct {
	Method, Path string
	Parameters   []string
	handle       handler
}

type handler func(*API, http.ResponseWriter, request) error

const keyVariable = "{key}"

// Routes is every operation.
var Routes = []Route{
	{http.MethodGet, "/v1/keys/{key}", []string{"lease"}, (*API).get},
	{http.MethodHead, "/v1/keys/{key}", nil, (*API).get},
	{http.MethodPut, "/v1/keys/{key}", []string{"tag", "ttl"}, (*API).put},
	{http.MethodDelete, "/v1/keys/{key}", nil, (*API).delete},
	{http.MethodPost, "/v1/leases/{key}", nil, onLease(backend.Leases.Renew)},
	{http.MethodDelete, "/v1/leases/{key}", nil, onLease(backend.Leases.Release)},
	{http.MethodPost, "/v1/invalidate", nil, (*API).invalidate},
	{http.MethodPost, "/v1/explain", nil, (*API).explain},
	{http.MethodGet, "/v1/insights", nil, (*API).insights},
}

// onlyReads is false for a read that asks for a lease, which would hold up the other readers of its key.
func (r Route) onlyReads(query url.Values) bool {
	wantsLease, _ := strconv.ParseBool(query.Get("lease")) // the handler refuses any other text
	return r.Method == http.MethodGet && !wantsLease || r.Method == http.MethodHead || r.Path == "/v1/explain"
}

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := a.route(w, r); err != nil {
		problem.Write(w, err)
	}
}

// route does without http.ServeMux, which would redirect a key such as "a//b" or "..".
func (a *API) route(w http.ResponseWriter, r *http.Request) error {
	access := a.Access(backend.Bearer(r.Header.Get("Authorization")))
	if access == credentials.NoAccess {
		return problem.Unauthorized
	}
	var allowed []string
	for _, route := range Routes {
		prefix, keyed := strings.CutSuffix(route.Path, keyVariable)
		key, matches := strings.CutPrefix(r.URL.Path, prefix)
		if !matches || !keyed && key != "" {
			continue
		}
		if route.Method != r.Method {
			allowed = append(allowed, route.Method)
			continue
		}
		query, err := parameters(r, route.Parameters)
		if err == nil && keyed {
			err = checkKey(key)
		}
		if err != nil {
			return err
		}
		if access == credentials.ReadOnly && !route.onlyReads(query) {
			return problem.ReadOnly
		}
		return route.handle(a, w, request{r, key, query})
	}
	if len(allowed) == 0 {
		return problem.New(http.StatusNotFound, "no such route; keys are at /v1/keys/{key}")
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	return problem.New(http.StatusMethodNotAllowed, "this route takes %s", strings.Join(allowed, ", "))
}

// parameters refuses one that it does not know: a misspelt ttl would store a value for good.
func parameters(r *http.Request, known []string) (url.Values, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, problem.New(http.StatusBadRequest, "the query is malformed: %v", err)
	}
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if !slices.Contains(known, name) {
			return nil, problem.New(http.StatusBadRequest,
				"the parameter %q is not known here; this operation takes %q, and a ? in a key is written %%3F", name, known)
		}
	}
	return query, nil
}

func checkKey(key string) error {
	if key == "" || len(key) > item.MaxKeySize {
		return problem.New(http.StatusBadRequest, "a key has 1 to %d bytes, not %d", item.MaxKeySize, len(key))
	}
	return nil
}

func noContent(w http.ResponseWriter, err error) error {
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}
