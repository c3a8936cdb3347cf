// Package client talks to a running tier through its key API.
//
// [GetSet] is the reason to use it over a Redis client: of all the callers that miss a key, in
// any process, one computes the value while the others wait for it.
package client

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"
)

// Options configures a Client.
type Options struct {
	// URL is the key API's, such as http://catalog.shop.svc:8081.
	URL   string
	Token string
	// HTTPClient defaults to one that keeps enough idle connections for concurrent use.
	HTTPClient *http.Client
}

// Client is safe for concurrent use. Calls are bounded by their contexts only.
type Client struct {
	base  string
	http  *http.Client
	token func() string
}

// New returns a Client, without contacting the tier.
func New(options Options) (*Client, error) {
	base, err := url.Parse(options.URL)
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, errors.New("cachetier: the URL must be that of the key API, such as http://catalog:8081")
	}
	return &Client{
		base: strings.TrimRight(options.URL, "/"), http: cmp.Or(options.HTTPClient, newHTTPClient(nil)),
		token: func() string { return options.Token },
	}, nil
}

func newHTTPClient(config *tls.Config) *http.Client {
	return &http.Client{
		Transport: &http.Transport{TLSClientConfig: config, MaxIdleConnsPerHost: 128, IdleConnTimeout: time.Minute},
	}
}

// FromBinding configures a Client from the folder where a tier's NAME-binding Secret is mounted.
// It follows a rotation of the token.
func FromBinding(dir string) (*Client, error) {
	read := func(name string) (string, error) {
		data, err := os.ReadFile(filepath.Join(dir, name))
		return strings.TrimRight(string(data), "\r\n"), err
	}
	address, addressErr := read("api-url")
	token, tokenErr := read("password")
	authority, authorityErr := read("ca.crt")
	if errors.Is(authorityErr, fs.ErrNotExist) {
		authorityErr = nil
	}
	if err := cmp.Or(addressErr, tokenErr, authorityErr); err != nil {
		return nil, fmt.Errorf("cachetier: %s is not a mounted binding Secret: %w", dir, err)
	}
	config := &tls.Config{}
	if authority != "" {
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM([]byte(authority)) {
			return nil, fmt.Errorf("cachetier: ca.crt in %s holds no PEM certificate", dir)
		}
	}
	c, err := New(Options{URL: address, HTTPClient: newHTTPClient(config)})
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	lastRead := time.Now()
	c.token = func() string {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(lastRead) > time.Second {
			lastRead = time.Now()
			if current, err := read("password"); err == nil && current != "" {
				token = current
			}
		}
		return token
	}
	return c, nil
}
