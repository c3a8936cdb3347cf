package hollow

import (
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"

	"github.com/puzpuzpuz/xsync/v4"
)

// shape is how encoding/json treats a type.
type shape struct {
	// mayLose is unset if no value of the type needs to be looked at.
	mayLose                               bool
	marshals, pointerMarshals, unmarshals bool
	// These are the indexes of a struct's fields. One that holds no data, or is tagged to be left out, is in none.
	encoded, hidden, embeddedMarshalers []int
}

var shapes = xsync.NewMap[reflect.Type, *shape]()

func shapeOf(t reflect.Type) *shape {
	s, known := shapes.Load(t)
	if !known {
		s = describe(t)
		s.mayLose = mayLose(t, map[reflect.Type]bool{})
		shapes.Store(t, s)
	}
	return s
}

func describe(t reflect.Type) *shape {
	pointer := reflect.PointerTo(t)
	s := &shape{
		marshals: marshals(t), pointerMarshals: marshals(pointer),
		unmarshals: pointer.Implements(reflect.TypeFor[json.Unmarshaler]()) ||
			pointer.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()),
	}
	if t.Kind() != reflect.Struct {
		return s
	}
	for field := range t.Fields() {
		i, held := field.Index[0], field.Type
		if held.Kind() == reflect.Pointer {
			held = held.Elem()
		}
		switch {
		case field.Tag.Get("json") == "-" || holdsNoData(t, field.Name, held):
		case field.IsExported() || field.Anonymous && held.Kind() == reflect.Struct:
			s.encoded = append(s.encoded, i)
			if field.Anonymous && marshals(reflect.PointerTo(held)) {
				s.embeddedMarshalers = append(s.embeddedMarshalers, i)
			}
		default:
			s.hidden = append(s.hidden, i)
		}
	}
	return s
}

func marshals(t reflect.Type) bool {
	return t.Implements(reflect.TypeFor[json.Marshaler]()) || t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

// holdsNoData reports a lock, or the bookkeeping that protoc-gen-go adds to a message.
func holdsNoData(in reflect.Type, name string, held reflect.Type) bool {
	isMessage := strings.HasPrefix(in.Field(0).Type.PkgPath(), "google.golang.org/protobuf/")
	return held.PkgPath() == "sync" && held.Name() != "Map" ||
		isMessage && slices.Contains([]string{"state", "sizeCache", "unknownFields"}, name)
}

func mayLose(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return false
	}
	seen[t] = true
	s := describe(t)
	if s.marshals && s.unmarshals && len(s.embeddedMarshalers) == 0 {
		return false
	}
	switch t.Kind() {
	case reflect.Interface:
		return true
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return mayLose(t.Elem(), seen)
	case reflect.Struct:
		return len(s.hidden)+len(s.embeddedMarshalers) > 0 ||
			slices.ContainsFunc(s.encoded, func(i int) bool { return mayLose(t.Field(i).Type, seen) })
	default:
		return false
	}
}
