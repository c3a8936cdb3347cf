package cachecore

import (
	"errors"
	"fmt"
	"runtime/debug"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/cachetier/cachetier/cachecore/internal/errs"
	"github.com/cachetier/cachetier/cachecore/internal/flight"
	"github.com/cachetier/cachetier/cachecore/internal/wire"
)

// Errors for bad input. The call that returns one has changed nothing.
var (
	ErrInvalidOptions  = errs.ErrInvalidOptions
	ErrInvalidKey      = errs.ErrInvalidKey
	ErrInvalidTag      = errs.ErrInvalidTag
	ErrInvalidLifetime = errs.ErrInvalidLifetime
	ErrNilLoader       = errs.ErrNilLoader
	ErrValueTooLarge   = errs.ErrValueTooLarge
	ErrEncode          = errs.ErrEncode
	ErrClosed          = errs.ErrClosed
)

var (
	// ErrNotFound is a miss. A loader returns it to say that the origin has no such key.
	ErrNotFound = errs.ErrNotFound
	// ErrOverloaded is a refusal at one of the limits on waiters, loads and leases, or by [Options.BeforeLargeRead].
	ErrOverloaded = errs.ErrOverloaded
	// ErrLoadTimeout is a load, or a wait for another process's load, that took too long.
	ErrLoadTimeout = errs.ErrLoadTimeout
	// ErrSoftTimeout is in [Result.Err] for a value that was served at [HerdOptions.SoftTimeout]. No call fails with it.
	ErrSoftTimeout = errs.ErrSoftTimeout
	// ErrRecursiveLoad is a loader asking for a key that it, or a loader that called it, is loading.
	ErrRecursiveLoad = errs.ErrRecursiveLoad
	// ErrUnavailable is a failure of a Redis or custom level, or of the channel. It wraps the cause.
	// After a write that returns it, other replicas may hold the old value or the new one.
	ErrUnavailable = errs.ErrUnavailable
	// ErrDecode goes to [Options.OnError] for a stored entry that counted as a miss.
	ErrDecode = errs.ErrDecode
	// ErrLeaseLost is a lease that was revoked or ran out.
	ErrLeaseLost = errs.ErrLeaseLost
	// ErrNotAtomic is an [Cache.Update] that the cache's levels cannot make atomic.
	ErrNotAtomic = errs.ErrNotAtomic
)

// MissingCommandError is the cause of an [ErrUnavailable] where Redis has renamed or forbids a command that
// the cache's scripts need. Its field Command names that.
type MissingCommandError = errs.MissingCommandError

// PanicError is a panic in a loader, a codec or a custom level.
type PanicError struct {
	// Value is what was passed to panic, or nil after runtime.Goexit.
	Value any
	Stack []byte
}

func (e *PanicError) Error() string { return fmt.Sprintf("cachecore: panic: %v", e.Value) }

// Unwrap returns Value if it is an error.
func (e *PanicError) Unwrap() error {
	err, _ := e.Value.(error)
	return err
}

// catchPanic is deferred around the user's code, which may run in a goroutine where the user could not recover.
func catchPanic(err *error) {
	if cause := recover(); cause != nil {
		*err = &PanicError{Value: cause, Stack: debug.Stack()}
	}
}

// RemoteLoadError is the failure of another process's load, which the caller was waiting for.
type RemoteLoadError struct {
	// Message is the text of the loader's error.
	Message string
	// Detail is set if the loader's error, or one that it wraps, has the method
	//
	//	FailureDetail() []byte
	//
	// and that returned at most 64 KiB. It goes through Redis to every waiter.
	Detail []byte

	timedOut bool
}

func (e *RemoteLoadError) Error() string { return "cachecore: a shared load failed: " + e.Message }

// Unwrap returns [ErrLoadTimeout] if the load timed out.
func (e *RemoteLoadError) Unwrap() error {
	if e.timedOut {
		return ErrLoadTimeout
	}
	return nil
}

type detailedError interface {
	error
	FailureDetail() []byte
}

const maxFailureMessage, maxFailureDetail = 1 << 10, 64 << 10

func describeFailure(err error) *RemoteLoadError {
	if remote, ok := errors.AsType[*RemoteLoadError](err); ok {
		return remote
	}
	message := fmt.Sprintf("%.*s", maxFailureMessage, err) // fmt survives an Error method that panics
	return &RemoteLoadError{Message: message, Detail: detailOf(err), timedOut: errors.Is(err, ErrLoadTimeout)}
}

func detailOf(err error) []byte {
	defer catchPanic(new(error))
	if detailed, ok := errors.AsType[detailedError](err); ok {
		if detail := detailed.FailureDetail(); len(detail) <= maxFailureDetail {
			return detail
		}
	}
	return nil
}

var loadFailures = flight.Failures{
	Panicked: func(recovered any) error { return &PanicError{Value: recovered, Stack: debug.Stack()} },
	Encode: func(err error) []byte {
		e := describeFailure(err)
		b := protowire.AppendVarint(nil, protowire.EncodeBool(e.timedOut))
		return append(protowire.AppendString(b, e.Message), e.Detail...)
	},
	Decode: func(data []byte) error {
		in := wire.Reader{Rest: data}
		e := &RemoteLoadError{timedOut: in.Uint() == 1, Message: in.Text()}
		if len(in.Rest) > 0 {
			e.Detail = in.Rest
		}
		return e
	},
	// An error with a detail may hold a whole response, which no bound counts.
	Retain: func(err error) error {
		if _, large := errors.AsType[detailedError](err); large {
			return errors.New(describeFailure(err).Message)
		}
		return err
	},
}
