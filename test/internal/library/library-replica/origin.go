package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/test/internal/library"
)

// origin has the loaders.
type origin struct {
	url    string
	client *http.Client
}

func newOrigin(url string) origin {
	return origin{url, &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 100}}}
}

func (o origin) load(ctx context.Context, load *cachecore.Load[string]) (string, error) {
	load.Tags = []string{load.Key}
	answer, err := o.ask(ctx, http.MethodGet, load.Key, nil)
	return string(answer), err
}

func (o origin) loadMany(ctx context.Context, loads []*cachecore.Load[string]) (values map[string]string, _ error) {
	var keys []string
	for _, load := range loads {
		load.Tags, keys = []string{load.Key}, append(keys, load.Key)
	}
	question, err := json.Marshal(keys)
	if err != nil {
		return nil, err
	}
	answer, err := o.ask(ctx, http.MethodPost, library.BatchPath, question)
	if err == nil {
		err = json.Unmarshal(answer, &values)
	}
	return values, err
}

func (o origin) ask(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, o.url+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := o.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	switch response.StatusCode {
	case http.StatusOK:
		return io.ReadAll(response.Body)
	case http.StatusNotFound:
		return nil, cachecore.ErrNotFound
	default:
		return nil, errors.New("the origin answered " + response.Status)
	}
}
