package leveltest

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/cachetier/cachetier/cachecore"
)

// subject is a level, and the prefix of the keys that one check uses there.
type subject struct {
	ctx    context.Context
	level  cachecore.Level
	prefix string
}

func first(errs ...error) error { return cmp.Or(errs...) }

type cache = cachecore.Cache[string]

func (s subject) withCache(check func(*cache) error) error {
	options := cachecore.CustomOptions{Prefix: s.prefix, OnFailure: cachecore.Fail, Timeout: time.Minute}
	c, err := cachecore.New(cachecore.Options[string]{Store: cachecore.Custom(s.level, options)})
	if err != nil {
		return err
	}
	return first(check(c), c.Close())
}

// cached checks the value of the key k, which is "" for a miss.
func (s subject) cached(c *cache, after, want string) error {
	got, _, err := c.Get(s.ctx, "k")
	if err == nil && got != want {
		return fmt.Errorf("after %s, the cache holds %q, and should hold %q", after, got, want)
	}
	return err
}

func (s subject) invalidations(c *cache) map[string]func() error {
	return map[string]func() error{
		"Invalidate":    func() error { return c.Invalidate(s.ctx, "k") },
		"InvalidateTag": func() error { return c.InvalidateTag(s.ctx, "a tag") },
		"Clear":         func() error { return c.Clear(s.ctx) },
	}
}

func (s subject) underCache() error {
	return s.withCache(func(c *cache) (err error) {
		for name, invalidate := range s.invalidations(c) {
			err = first(err, c.Set(s.ctx, "k", "v", time.Hour, "a tag"), s.cached(c, "Set", "v"))
			err = first(err, invalidate(), s.cached(c, name, ""))
		}
		_, loadErr := c.GetSet(s.ctx, "k", func(context.Context, *cachecore.Load[string]) (string, error) {
			return "loaded", nil
		}, time.Hour)
		// Another cache stands for the next process.
		return first(err, loadErr, s.withCache(func(next *cache) error { return s.cached(next, "a load", "loaded") }))
	})
}

func (s subject) fenced() error {
	return s.withCache(func(c *cache) (err error) {
		for name, invalidate := range s.invalidations(c) {
			_, loadErr := c.GetSet(s.ctx, "k", func(_ context.Context, load *cachecore.Load[string]) (string, error) {
				load.Tags = []string{"a tag"}
				return "old", invalidate()
			}, time.Hour)
			err = first(err, loadErr, s.cached(c, name+" during a load", ""))
		}
		return err
	})
}
