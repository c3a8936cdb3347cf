package cachecore

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/cachetier/cachetier/cachecore/internal/heap"
	"github.com/cachetier/cachetier/cachecore/internal/hollow"
)

// Codec turns values into bytes and back. It must be safe for concurrent use.
type Codec[V any] interface {
	Encode(value V) ([]byte, error)
	// Decode may keep data, but not change it.
	Decode(data []byte) (V, error)
}

// JSON encodes with encoding/json. It refuses, with [ErrEncode], a value that other processes would get only in part:
//
//   - One with a string that is not UTF-8, which JSON would change. Use a byte slice for such data, or [Raw].
//   - One with an unexported field that is set, at any depth. Export the field, give its type MarshalJSON and
//     UnmarshalJSON, or tag it `json:"-"` if other processes can do without it. Locks are not counted.
//
// A cache of memory alone keeps such a value all the same, and other replicas load their own.
func JSON[V any]() Codec[V] { return jsonCodec[V]{} }

type jsonCodec[V any] struct{}

var errNotUTF8 = errors.New("it has a string that is not UTF-8, which JSON would change")

func (jsonCodec[V]) Encode(value V) ([]byte, error) {
	data, err := json.Marshal(value)
	// Bad bytes become the replacement character, so only then need the value be searched.
	replaced := bytes.Contains(data, []byte(`\ufffd`)) || bytes.Contains(data, []byte("\ufffd"))
	if replaced && heap.HasInvalidText(value) {
		return nil, errNotUTF8
	}
	if err == nil {
		err = hollow.Check(value)
	}
	if err != nil {
		return nil, err
	}
	return data, nil
}

// logFirstHollowValue is the default OnError. Such values are never cached, which nothing else would show.
func logFirstHollowValue() func(error) {
	var first sync.Once
	return func(err error) {
		if _, isHollow := errors.AsType[*hollow.Error](err); isHollow {
			first.Do(func() { slog.Warn("cachecore: a value cannot be shared", "error", err) })
		}
	}
}

func (jsonCodec[V]) Decode(data []byte) (V, error) {
	var value V
	err := json.Unmarshal(data, &value)
	return value, err
}

// Protobuf encodes generated message types, such as *durationpb.Duration.
func Protobuf[V proto.Message]() Codec[V] { return protobufCodec[V]{} }

type protobufCodec[V proto.Message] struct{}

func (protobufCodec[V]) Encode(value V) ([]byte, error) { return proto.Marshal(value) }

func (protobufCodec[V]) Decode(data []byte) (V, error) {
	var value V
	value = value.ProtoReflect().Type().New().Interface().(V)
	return value, proto.Unmarshal(data, value)
}

// Raw stores bytes or strings as they are.
func Raw[V ~[]byte | ~string]() Codec[V] { return rawCodec[V]{} }

type rawCodec[V ~[]byte | ~string] struct{}

func (rawCodec[V]) Encode(value V) ([]byte, error) { return []byte(value), nil }
func (rawCodec[V]) Decode(data []byte) (V, error)  { return V(data), nil }
