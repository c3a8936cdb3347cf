// Package hollow finds the data in a value that encoding/json would leave out without a word.
//
// It judges values and not types, since a field that is not set loses nothing, and since only a value
// shows what an interface holds.
package hollow

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
)

// Error names a field that is set, and that JSON leaves out.
type Error struct {
	in    reflect.Type
	field string
	// advice says why, and what to do about it.
	advice string
}

func (e *Error) Error() string {
	return fmt.Sprintf("JSON would leave out the field %s of %s, %s", e.field, e.in, e.advice)
}

const (
	unexported = "which is unexported: export it, give the type MarshalJSON and UnmarshalJSON, use another Codec, " +
		`or tag the field json:"-" if other processes can do without it`
	unaddressable = "whose marshaler takes a pointer: hold it by a pointer, or cache a pointer to the whole value"
	outshone      = "which has the marshaler of an embedded field: name that field, or give the type its own marshaler"
)

// Check returns an *Error, or nil if nothing is left out. value must have been marshaled, which rules out cycles.
func Check[V any](value V) error {
	if !shapeOf(reflect.TypeFor[V]()).mayLose {
		return nil
	}
	if lost := check(reflect.ValueOf(value), false); lost != nil {
		return lost
	}
	return nil
}

// check follows the path of encoding/json. Below an interface, which is decoded into maps, no unmarshaler is called.
func check(v reflect.Value, inInterface bool) *Error {
	if !v.IsValid() {
		return nil
	}
	s := shapeOf(v.Type())
	switch kind := v.Kind(); {
	case !s.mayLose:
		return nil
	case kind == reflect.Pointer || kind == reflect.Interface:
		return check(v.Elem(), inInterface || kind == reflect.Interface)
	case s.marshals || s.pointerMarshals && v.CanAddr():
		return checkMarshaler(v, s, inInterface)
	case s.unmarshals && !s.pointerMarshals && !inInterface: // it may well work the unexported fields out again
		return nil
	case kind == reflect.Struct:
		return checkFields(v, s, inInterface)
	case kind == reflect.Map:
		for pair := v.MapRange(); pair.Next(); {
			if lost := check(pair.Value(), inInterface); lost != nil {
				return lost
			}
		}
	default:
		for i := range v.Len() {
			if lost := check(v.Index(i), inInterface); lost != nil {
				return lost
			}
		}
	}
	return nil
}

func checkFields(v reflect.Value, s *shape, inInterface bool) *Error {
	if lost := checkHidden(v, s); lost != nil {
		return lost
	}
	for _, i := range s.encoded {
		if lost := check(v.Field(i), inInterface); lost != nil {
			return lost
		}
	}
	return nil
}

func checkHidden(v reflect.Value, s *shape) *Error {
	for _, i := range s.hidden {
		if !isSet(v.Field(i)) {
			continue
		}
		lost := &Error{v.Type(), v.Type().Field(i).Name, unexported}
		if s.pointerMarshals && s.unmarshals {
			lost.advice = unaddressable
		}
		return lost
	}
	return nil
}

// checkMarshaler trusts a type that encodes and decodes itself, unless it only does so by way of an embedded field.
func checkMarshaler(v reflect.Value, s *shape, inInterface bool) *Error {
	if !s.unmarshals && !inInterface {
		return checkHidden(v, s)
	}
	for _, embedded := range s.embeddedMarshalers {
		for _, others := range [][]int{s.hidden, s.encoded} {
			for _, i := range others {
				if i != embedded && isSet(v.Field(i)) && encodeAlike(v, v.Field(embedded)) {
					return &Error{v.Type(), v.Type().Field(i).Name, outshone}
				}
			}
		}
	}
	return nil
}

// encodeAlike stands in for asking whether a method is promoted, which reflect does not tell.
func encodeAlike(a, b reflect.Value) bool {
	encode := func(v reflect.Value) []byte {
		if v.CanAddr() {
			v = v.Addr()
		}
		data, _ := json.Marshal(v.Interface()) // a failure is like nothing else
		return data
	}
	return a.CanInterface() && b.CanInterface() && bytes.Equal(encode(a), encode(b))
}

func isSet(v reflect.Value) bool {
	if v.Kind() == reflect.Slice || v.Kind() == reflect.Map {
		return v.Len() > 0
	}
	return !v.IsZero()
}
