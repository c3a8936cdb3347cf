package cachecore

import (
	"context"
	"reflect"
	"sync"

	"github.com/redis/go-redis/v9"
)

const defaultPrefix = "cachecore"

// defaultPrefixUsers are the open caches that use the default prefix. An entry does not name its type,
// and a released program may rely on that prefix, so a clash can only be reported.
var defaultPrefixUsers sync.Map // of *prefixUser

type prefixUser struct {
	client redis.UniversalClient
	values reflect.Type
	open   context.Context
}

func noteDefaultPrefix[V any](open context.Context, client redis.UniversalClient, report func(error)) {
	user := &prefixUser{client, reflect.TypeFor[V](), open}
	for key := range defaultPrefixUsers.Range {
		if other := key.(*prefixUser); other.client == client && other.values != user.values && other.open.Err() == nil {
			report(invalidOptions("caches of %s and %s both have the default prefix, and will read each other's entries; "+
				"give each a Prefix, or use a Hub", other.values, user.values))
			break
		}
	}
	defaultPrefixUsers.Store(user, nil)
	context.AfterFunc(open, func() { defaultPrefixUsers.Delete(user) })
}
