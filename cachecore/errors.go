package cachecore

import (
	"errors"
	"fmt"
)

// Errors for bad input. The call that returns one has changed nothing.
var (
	ErrInvalidOptions  = errors.New("cachecore: invalid options")
	ErrInvalidKey      = errors.New("cachecore: invalid key")
	ErrInvalidTag      = errors.New("cachecore: invalid tag")
	ErrInvalidLifetime = errors.New("cachecore: negative lifetime")
	ErrNilLoader       = errors.New("cachecore: nil loader")
	ErrValueTooLarge   = errors.New("cachecore: value too large")
	ErrEncode          = errors.New("cachecore: value cannot be encoded")
	ErrClosed          = errors.New("cachecore: cache is closed")
)

var (
	// ErrNotFound is a miss. A loader returns it to say that the origin has no such key.
	ErrNotFound = errors.New("cachecore: not found")
	// ErrOverloaded is a refusal at one of the limits on waiters, loads and leases, or by [Options.BeforeLargeRead].
	ErrOverloaded = errors.New("cachecore: overloaded")
	// ErrLoadTimeout is a load, or a wait for another process's load, that took too long.
	ErrLoadTimeout = errors.New("cachecore: load timed out")
	// ErrRecursiveLoad is a loader asking for a key that it, or a loader that called it, is loading.
	ErrRecursiveLoad = errors.New("cachecore: a loader asked for its own key")
	// ErrUnavailable is a failure of a Redis level or of the channel. It wraps the cause.
	// After a write that returns it, other replicas may hold the old value or the new one.
	ErrUnavailable = errors.New("cachecore: unavailable")
	// ErrDecode goes to [Options.OnError] for a stored entry that counted as a miss.
	ErrDecode = errors.New("cachecore: stored entry cannot be decoded")
	// ErrLeaseLost is a lease that was revoked or ran out.
	ErrLeaseLost = errors.New("cachecore: the lease was revoked or ran out")
	// ErrNotAtomic is an [Cache.Update] that the cache's levels cannot make atomic.
	ErrNotAtomic = errors.New("cachecore: cannot be made atomic")
)

// PanicError is a panic in a loader or codec.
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

func unavailable(part string, cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, part, cause)
}
