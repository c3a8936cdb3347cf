package cachecore

import (
	"maps"
	"reflect"
	"slices"

	"github.com/cachetier/cachetier/cachecore/internal/entry"
	"github.com/cachetier/cachetier/cachecore/internal/heap"
)

// valueFormat is how the engine encodes and measures values. It is safe from panics in the user's code.
type valueFormat[V any] struct {
	// codec returns that of the level with the name, or for "" the channel's.
	codec func(level string) *entry.Codec[V]
	// measure finds the bytes in memory only where they are cheap to know, or are weighed.
	measure func(key string, value V, weighed bool) (entry.Size, error)
}

func formatOf[V any](codec Codec[V], levelCodecs map[string]Codec[V], size func(V) int) valueFormat[V] {
	if codec == nil {
		codec = JSON[V]()
	}
	fallback, byLevel := guardCodec(codec), map[string]*entry.Codec[V]{}
	for name, c := range levelCodecs {
		byLevel[name] = guardCodec(c)
	}
	return valueFormat[V]{measure: measurer(size), codec: func(level string) *entry.Codec[V] {
		if own := byLevel[level]; own != nil {
			return own
		}
		return fallback
	}}
}

func checkLevelCodecs[V any](levelCodecs map[string]Codec[V], specs []levelSpec) error {
	for _, name := range slices.Sorted(maps.Keys(levelCodecs)) {
		if name == "" || !slices.ContainsFunc(specs, func(s levelSpec) bool { return s.name() == name }) {
			return invalidOptions("LevelCodecs has %q, which is the Name of no Redis or custom level", name)
		}
		if levelCodecs[name] == nil {
			return invalidOptions("LevelCodecs has no codec for %q", name)
		}
	}
	return nil
}

func guardCodec[V any](c Codec[V]) *entry.Codec[V] {
	return &entry.Codec[V]{
		Encode: func(_ string, value V) (_ []byte, err error) {
			defer catchPanic(&err)
			return c.Encode(value)
		},
		Decode: func(_ string, data []byte) (_ V, err error) {
			defer catchPanic(&err)
			return c.Decode(data)
		},
	}
}

func measurer[V any](size func(V) int) func(string, V, bool) (entry.Size, error) {
	t := reflect.TypeFor[V]()
	isBytes := t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8
	return func(_ string, value V, weighed bool) (s entry.Size, err error) {
		defer catchPanic(&err)
		switch {
		case size != nil:
			s.Length = max(size(value), 0)
			s.Bytes = s.Length
		case t.Kind() == reflect.String:
			s.Length = reflect.ValueOf(value).Len()
			s.Bytes = s.Length
		case isBytes:
			s.Length, s.Bytes = reflect.ValueOf(value).Len(), reflect.ValueOf(value).Cap()
		case weighed:
			s.Bytes = heap.Size(value)
		}
		return s, nil
	}
}

func isNil[V any](value V) bool {
	switch v := reflect.ValueOf(&value).Elem(); v.Kind() {
	case reflect.Pointer, reflect.Map, reflect.Slice, reflect.Interface, reflect.Func, reflect.Chan:
		return v.IsNil()
	default:
		return false
	}
}

// boxedEmpty is how a Hub holds a nil slice or map.
type boxedEmpty struct{}

// isEmpty reports a nil slice or map, which is what a query with no rows usually returns.
func isEmpty[V any](value V) bool {
	switch v := reflect.ValueOf(&value).Elem(); v.Kind() {
	case reflect.Map, reflect.Slice:
		return v.IsNil()
	case reflect.Interface:
		return !v.IsNil() && v.Elem().Type() == reflect.TypeFor[boxedEmpty]()
	default:
		return false
	}
}
