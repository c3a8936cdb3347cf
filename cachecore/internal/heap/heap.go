// Package heap follows what a value refers to, to estimate the memory that it keeps alive.
package heap

import (
	"reflect"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/puzpuzpuz/xsync/v4"
)

// Size returns about how many bytes value takes, with all that it refers to.
func Size[V any](value V) int {
	var w walk
	w.allocation(reflect.ValueOf(&value).Elem())
	return w.bytes
}

// HasInvalidText reports whether value holds a string that is not UTF-8.
func HasInvalidText[V any](value V) bool {
	w := walk{checksText: true}
	w.contents(reflect.ValueOf(&value).Elem())
	return w.invalidText
}

const (
	alignment = 16
	mapHeader = 48
	// A map has at least one group of 8 slots, and is about half full on average.
	leastMapSlots, mapSlotsPerKey = 8, 2
)

type walk struct {
	bytes                   int
	seen                    map[reference]struct{}
	checksText, invalidText bool
}

type reference struct {
	address uintptr
	length  int
	to      reflect.Type
}

func (w *walk) add(bytes int) { w.bytes += (bytes + alignment - 1) / alignment * alignment }

func (w *walk) firstVisit(v reflect.Value, length int) bool {
	if v.IsNil() {
		return false
	}
	r := reference{v.Pointer(), length, v.Type()}
	if _, seen := w.seen[r]; seen {
		return false
	}
	if w.seen == nil {
		w.seen = map[reference]struct{}{}
	}
	w.seen[r] = struct{}{}
	return true
}

func (w *walk) allocation(v reflect.Value) {
	w.add(int(v.Type().Size()))
	w.contents(v)
}

// contents counts what v refers to, but not v itself.
func (w *walk) contents(v reflect.Value) {
	switch v.Kind() {
	case reflect.String:
		w.add(directBytes(v))
		w.invalidText = w.invalidText || w.checksText && !utf8.ValidString(v.String())
	case reflect.Chan:
		w.add(directBytes(v))
	case reflect.Pointer:
		if !shapeOf(v.Type().Elem()).foreign && w.firstVisit(v, 0) {
			w.allocation(v.Elem())
		}
	case reflect.Interface:
		if !v.IsNil() {
			w.allocation(v.Elem())
		}
	case reflect.Slice:
		if w.firstVisit(v, v.Len()) {
			w.add(directBytes(v))
			w.elements(v)
		}
	case reflect.Array:
		w.elements(v)
	case reflect.Map:
		if w.firstVisit(v, 0) {
			w.add(directBytes(v))
			w.pairs(v)
		}
	case reflect.Struct:
		w.fields(v)
	}
}

func (w *walk) elements(v reflect.Value) {
	if shapeOf(v.Type().Elem()).flat {
		return
	}
	for i := range v.Len() {
		w.contents(v.Index(i))
	}
}

func (w *walk) pairs(v reflect.Value) {
	if shapeOf(v.Type().Key()).flat && shapeOf(v.Type().Elem()).flat {
		return
	}
	for pair := v.MapRange(); pair.Next(); {
		w.contents(pair.Key())
		w.contents(pair.Value())
	}
}

func (w *walk) fields(v reflect.Value) {
	s := shapeOf(v.Type())
	if s.flat || s.foreign {
		return
	}
	for i := range v.NumField() {
		// What a lock guards may be changing, and walking a map that changes ends the process.
		if field := v.Field(i); s.locked && !s.exported[i] {
			w.add(directBytes(field))
		} else {
			w.contents(field)
		}
	}
}

// directBytes is the memory that a string, slice, channel or map has for its elements.
func directBytes(v reflect.Value) int {
	switch t := v.Type(); v.Kind() {
	case reflect.String:
		return v.Len()
	case reflect.Slice, reflect.Chan:
		return v.Cap() * int(t.Elem().Size())
	case reflect.Map:
		return mapHeader + max(leastMapSlots, mapSlotsPerKey*v.Len())*int(t.Key().Size()+t.Elem().Size()+1)
	default:
		return 0
	}
}

type shape struct {
	// flat refers to nothing. foreign belongs to the runtime or a library, and is shared by many values.
	flat, foreign bool
	locked        bool
	exported      []bool
}

var (
	shapes          = xsync.NewMap[reflect.Type, *shape]()
	locks           = []reflect.Type{reflect.TypeFor[sync.Mutex](), reflect.TypeFor[sync.RWMutex]()}
	foreignPackages = []string{
		"time", "sync", "sync/atomic", "context", "reflect", "internal/abi", "google.golang.org/protobuf/internal/impl",
	}
)

func shapeOf(t reflect.Type) *shape {
	if s, known := shapes.Load(t); known {
		return s
	}
	s := &shape{flat: t.Kind() <= reflect.Complex128, foreign: slices.Contains(foreignPackages, t.PkgPath())}
	switch t.Kind() {
	case reflect.Array:
		s.flat = shapeOf(t.Elem()).flat
	case reflect.Struct:
		s.flat = true
		for field := range t.Fields() {
			held := field.Type
			if held.Kind() == reflect.Pointer {
				held = held.Elem()
			}
			s.flat, s.locked = s.flat && shapeOf(field.Type).flat, s.locked || slices.Contains(locks, held)
			s.exported = append(s.exported, field.IsExported())
		}
	}
	shapes.Store(t, s)
	return s
}
