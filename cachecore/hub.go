package cachecore

import (
	"context"
	"fmt"
	"reflect"
	"strings"
	"sync"

	"github.com/puzpuzpuz/xsync/v4"

	"github.com/cachetier/cachetier/cachecore/internal/entry"
)

// Hub holds values of several types in one set of levels. They share the bounds of memory, the limits
// on loads, the tags, and one subscription to the channel. [OpenView] adds a type.
type Hub struct {
	cache *Cache[any]
	specs []levelSpec
	types *xsync.Map[string, valueType]
	// hearEvictions spares a hub their cost until a view asks for them.
	hearEvictions sync.Once
}

// valueType is what a Hub knows of the values under one name.
type valueType struct {
	values reflect.Type
	format valueFormat[any]
	// onEviction may be nil.
	onEviction func(Eviction[any])
}

// HubOptions are the [Options] that do not depend on the type of the values.
type HubOptions struct {
	Store Store
	// MaxKeySize includes the name of the view, and a colon.
	MaxKeySize, MaxValueSize int
	Herd                     HerdOptions
	Channel                  ChannelOptions
	OnError                  func(error)
}

// NewHub is [New] for several types. The caller must Close the hub.
func NewHub(options HubOptions) (*Hub, error) {
	o := Options[any]{
		Store: options.Store, MaxKeySize: options.MaxKeySize, MaxValueSize: options.MaxValueSize,
		Herd: options.Herd, Channel: options.Channel, OnError: options.OnError,
	}
	h, err := &Hub{types: xsync.NewMap[string, valueType]()}, o.complete()
	if err == nil {
		h.specs, err = completeLevels(o.Store)
	}
	if err == nil {
		h.cache, err = newCache(o, valueFormat[any]{codec: h.codec, measure: h.measure}, nil)
	}
	if err != nil {
		return nil, err
	}
	return h, nil
}

// Close closes the hub and its views, as [Cache.Close] does.
func (h *Hub) Close() error { return h.cache.Close() }

// Stats returns the figures of all views together.
func (h *Hub) Stats() Stats { return h.cache.Stats() }

// InvalidateTag removes every entry with one of the tags, whatever its type.
func (h *Hub) InvalidateTag(ctx context.Context, tags ...string) error {
	return h.cache.InvalidateTag(ctx, tags...)
}

// Clear removes every entry of every type.
func (h *Hub) Clear(ctx context.Context) error { return h.cache.Clear(ctx) }

// ViewOptions configures the values of one type in a [Hub].
type ViewOptions[K comparable, V any] struct {
	// Name sets these values apart: a key is "Name:key" in the levels and on the channel. It is required,
	// and must have no colon.
	Name string
	// KeyName is as in [WithKeys]. It is required unless K is string.
	KeyName func(K) string
	// These are as in [Options].
	Codec       Codec[V]
	LevelCodecs map[string]Codec[V]
	Size        func(V) int
	// OnEviction is as in [Options]. The Key that it gets is the key's name, without the view's.
	OnEviction func(Eviction[V])
}

// OpenView adds a type of value to a hub. Each name can be opened once.
func OpenView[K comparable, V any](hub *Hub, options ViewOptions[K, V]) (*View[K, V], error) {
	if options.KeyName == nil {
		options.KeyName, _ = any(func(key string) string { return key }).(func(K) string)
	}
	switch {
	case hub == nil:
		return nil, invalidOptions("OpenView needs a hub")
	case options.Name == "" || strings.Contains(options.Name, ":"):
		return nil, invalidOptions("a view needs a Name with no colon, not %q", options.Name)
	case options.KeyName == nil:
		return nil, invalidOptions("the view %q needs a KeyName for keys of type %s", options.Name, reflect.TypeFor[K]())
	}
	if err := checkLevelCodecs(options.LevelCodecs, hub.specs); err != nil {
		return nil, err
	}
	source := hubSource[V]{hub.cache, options.Name + ":"}
	format := untyped(formatOf(options.Codec, options.LevelCodecs, options.Size), hub.specs)
	t := valueType{reflect.TypeFor[V](), format, source.onEviction(options.OnEviction)}
	if other, taken := hub.types.LoadOrStore(options.Name, t); taken {
		return nil, invalidOptions("the view %q is open already, for values of type %s", options.Name, other.values)
	}
	if t.onEviction != nil {
		hub.hearEvictions.Do(func() { hub.cache.tellEvictions(hub.tellView) })
	}
	return &View[K, V]{source: source, name: options.KeyName}, nil
}

func (h *Hub) tellView(e Eviction[any]) {
	name, _, _ := strings.Cut(e.Key, ":")
	if t, _ := h.types.Load(name); t.onEviction != nil {
		t.onEviction(e)
	}
}

func untyped[V any](f valueFormat[V], specs []levelSpec) valueFormat[any] {
	codecs := map[string]*entry.Codec[any]{}
	for _, spec := range append([]levelSpec{{}}, specs...) {
		typed := f.codec(spec.name())
		codecs[spec.name()] = &entry.Codec[any]{
			Encode: func(key string, value any) ([]byte, error) { return typed.Encode(key, unbox[V](value)) },
			Decode: func(key string, data []byte) (any, error) { return typed.Decode(key, data) },
		}
	}
	return valueFormat[any]{
		codec: func(level string) *entry.Codec[any] { return codecs[level] },
		measure: func(key string, value any, weighed bool) (entry.Size, error) {
			return f.measure(key, unbox[V](value), weighed)
		},
	}
}

// formatOf can fail only for a value that another replica sends, since keys here come from views.
func (h *Hub) formatOf(key string) (valueFormat[any], error) {
	name, _, _ := strings.Cut(key, ":")
	if t, open := h.types.Load(name); open {
		return t.format, nil
	}
	return valueFormat[any]{}, fmt.Errorf("the view %q is not open in this process", name)
}

func (h *Hub) measure(key string, value any, weighed bool) (entry.Size, error) {
	f, err := h.formatOf(key)
	if err != nil {
		return entry.Size{}, err
	}
	return f.measure(key, value, weighed)
}

func (h *Hub) codec(level string) *entry.Codec[any] {
	return &entry.Codec[any]{
		Encode: func(key string, value any) ([]byte, error) {
			f, err := h.formatOf(key)
			if err != nil {
				return nil, err
			}
			return f.codec(level).Encode(key, value)
		},
		Decode: func(key string, data []byte) (any, error) {
			f, err := h.formatOf(key)
			if err != nil {
				return nil, err
			}
			return f.codec(level).Decode(key, data)
		},
	}
}
