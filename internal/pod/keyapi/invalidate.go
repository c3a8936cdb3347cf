package keyapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"

	"github.com/cachetier/cachetier/internal/pod/item"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy"
)

const (
	maxInvalidationSize  = 1 << 20
	maxInvalidationNames = 10_000
)

type invalidation struct {
	Keys []string `json:"keys"`
	URLs []string `json:"urls"`
	Tags []string `json:"tags"`
	All  bool     `json:"all"`
}

func (a *API) invalidate(w http.ResponseWriter, r request) error {
	hold := a.Budget.Hold()
	defer hold.Release()
	body, err := readBody(w, r, &hold, maxInvalidationSize)
	if err != nil {
		return err
	}
	var asked invalidation
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&asked); err == nil && decoder.More() {
		err = errors.New("more follows the object")
	}
	if err != nil {
		return problem.New(http.StatusBadRequest, `the body must be like {"keys": [], "urls": [], "tags": [], "all": false}: %v`, err)
	}
	keys, err := a.keysOf(asked)
	if err != nil {
		return err
	}
	// Tags go first: they are the one thing that is still unchecked, and a refusal must change nothing.
	if err := a.Cache.InvalidateTag(r.Context(), asked.Tags...); err != nil {
		return err
	}
	if asked.All {
		return noContent(w, a.Cache.Clear(r.Context()))
	}
	return noContent(w, a.Cache.Invalidate(r.Context(), keys...))
}

func (a *API) keysOf(asked invalidation) ([]string, error) {
	if n := len(asked.Keys) + len(asked.URLs) + len(asked.Tags); n > maxInvalidationNames {
		return nil, problem.New(http.StatusRequestEntityTooLarge, "one call takes %d keys, URLs and tags, not %d", maxInvalidationNames, n)
	}
	if len(asked.URLs) > 0 && a.Plan.Origin == nil {
		return nil, problem.New(http.StatusBadRequest, "this tier has no spec.origin, and so no URLs")
	}
	var keys []string
	for _, key := range asked.Keys {
		if err := checkKey(key); err != nil {
			return nil, err
		}
		keys = append(keys, item.Key(key))
	}
	for _, text := range asked.URLs {
		var target string
		u, err := url.ParseRequestURI(text)
		if err == nil {
			target, err = proxy.Target(u)
		}
		if err != nil {
			return nil, problem.New(http.StatusBadRequest, "the URL %q must be as a client asks the tier for it, such as /products/7?lang=en: %v", text, err)
		}
		keys = append(keys, a.Pages.Key(target))
	}
	return keys, nil
}
