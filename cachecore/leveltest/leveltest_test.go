package leveltest

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cachetier/cachetier/cachecore"
)

// flawed is a level in a map, with at most one flaw.
type flawed struct {
	flaw   string
	mu     sync.Mutex
	values map[string][]byte
}

func newFlawed(flaw string) *flawed { return &flawed{flaw: flaw, values: map[string][]byte{}} }

func (f *flawed) name(key string) string {
	switch f.flaw {
	case "cuts keys":
		return key[:min(len(key), 250)]
	case "folds case":
		return strings.ToLower(key)
	}
	return key
}

func (f *flawed) Get(_ context.Context, key string) ([]byte, bool, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	value, found := f.values[f.name(key)]
	if !found && f.flaw == "fails on a miss" {
		return nil, false, errors.New("no such key")
	}
	return value, found, nil
}

func (f *flawed) Set(_ context.Context, key string, value []byte, ttl time.Duration) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	old, found := f.values[f.name(key)]
	switch {
	case f.flaw == "only adds" && found, f.flaw == "expires at once with no lifetime" && ttl == 0:
	case f.flaw == "takes a long lifetime for a date" && ttl > 30*24*time.Hour:
	case f.flaw == "reuses its buffer" && strings.HasSuffix(key, ":k"):
		f.values[key] = append(old[:0], value...)
	case f.flaw == "stores text":
		f.values[key] = []byte(strings.ToValidUTF8(string(value), "?"))
	default:
		f.values[f.name(key)] = value
	}
	return nil
}

func (f *flawed) Delete(_ context.Context, key string) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flaw != "ignores deletes" {
		delete(f.values, f.name(key))
	}
	return nil
}

func TestASoundLevelPasses(t *testing.T) {
	Run(t, func(*testing.T) cachecore.Level { return newFlawed("") })
}

func TestEachFlawFailsACheck(t *testing.T) {
	for _, flaw := range []string{
		"cuts keys", "folds case", "fails on a miss", "only adds", "expires at once with no lifetime",
		"takes a long lifetime for a date", "reuses its buffer", "stores text", "ignores deletes",
	} {
		var failure error
		for _, c := range checks {
			failure = first(failure, c.run(subject{t.Context(), newFlawed(flaw), "p"}))
		}
		if failure == nil {
			t.Errorf("a level that %s passes", flaw)
		}
	}
}
