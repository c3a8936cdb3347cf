package keyapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"

	"github.com/cachetier/cachetier/internal/pod/problem"
)

const (
	maxJSONSize          = 1 << 20
	maxInvalidationNames = 10_000
)

type invalidation struct {
	Keys     []string `json:"keys"`
	URLs     []string `json:"urls"`
	Prefixes []string `json:"prefixes"`
	Tags     []string `json:"tags"`
	All      bool     `json:"all"`
}

// readJSON refuses a body that is not one object like the example.
func readJSON[T any](a *API, w http.ResponseWriter, r request, example string) (value T, err error) {
	hold := a.Budget.Hold()
	defer hold.Release()
	body, err := readBody(w, r, &hold, maxJSONSize)
	if err != nil {
		return value, err
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err = decoder.Decode(&value); err == nil && decoder.More() {
		err = errors.New("more follows the object")
	}
	if err != nil {
		return value, problem.New(http.StatusBadRequest, "the body must be like %s: %v", example, err)
	}
	return value, nil
}

func (a *API) invalidate(w http.ResponseWriter, r request) error {
	asked, err := readJSON[invalidation](a, w, r, `{"keys": [], "urls": [], "prefixes": [], "tags": [], "all": false}`)
	if err != nil {
		return err
	}
	if n := len(asked.Keys) + len(asked.URLs) + len(asked.Prefixes) + len(asked.Tags); n > maxInvalidationNames {
		const detail = "one call takes %d keys, URLs, prefixes and tags, not %d"
		return problem.New(http.StatusRequestEntityTooLarge, detail, maxInvalidationNames, n)
	}
	purge, err := a.Pages.NewPurge(asked.URLs, asked.Prefixes)
	if err != nil {
		return err
	}
	var keys []string
	for _, key := range asked.Keys {
		if err := checkKey(key); err != nil {
			return err
		}
		keys = append(keys, a.engineKey(key))
	}
	for _, key := range keys {
		a.Insights.Write(key)
	}
	// Tags go first: they are the one thing that is still unchecked, and a refusal must change nothing.
	if !asked.All && !a.Plan.Native { // which has no pages
		purge.AddTags("", asked.Tags)
		return noContent(w, purge.Run(r.Context(), keys...))
	}
	if err := a.Keys.InvalidateTag(r.Context(), asked.Tags...); err != nil {
		return err
	}
	if asked.All {
		return noContent(w, a.Keys.Clear(r.Context()))
	}
	return noContent(w, a.Keys.Invalidate(r.Context(), keys...))
}
