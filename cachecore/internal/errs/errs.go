// Package errs holds the errors that cachecore exports and documents, so that its parts can return them.
package errs

import (
	"errors"
	"fmt"
)

// Each is cachecore's error of the same name.
var (
	ErrInvalidOptions  = errors.New("cachecore: invalid options")
	ErrInvalidKey      = errors.New("cachecore: invalid key")
	ErrInvalidTag      = errors.New("cachecore: invalid tag")
	ErrInvalidLifetime = errors.New("cachecore: negative lifetime")
	ErrNilLoader       = errors.New("cachecore: nil loader")
	ErrValueTooLarge   = errors.New("cachecore: value too large")
	ErrEncode          = errors.New("cachecore: value cannot be encoded")
	ErrClosed          = errors.New("cachecore: cache is closed")
	ErrNotFound        = errors.New("cachecore: not found")
	ErrOverloaded      = errors.New("cachecore: overloaded")
	ErrLoadTimeout     = errors.New("cachecore: load timed out")
	ErrSoftTimeout     = errors.New("cachecore: the load is taking longer than SoftTimeout")
	ErrRecursiveLoad   = errors.New("cachecore: a loader asked for its own key")
	ErrUnavailable     = errors.New("cachecore: unavailable")
	ErrDecode          = errors.New("cachecore: stored entry cannot be decoded")
	ErrLeaseLost       = errors.New("cachecore: the lease was revoked or ran out")
	ErrNotAtomic       = errors.New("cachecore: cannot be made atomic")
)

// MissingCommandError is a script that Redis stopped at a command which it has renamed or forbids.
type MissingCommandError struct {
	// Command is in upper case.
	Command string
	// Cause is Redis's own error.
	Cause error
}

func (e *MissingCommandError) Error() string {
	return fmt.Sprintf("Redis does not let scripts run %s: %v", e.Command, e.Cause)
}

// Unwrap returns Cause.
func (e *MissingCommandError) Unwrap() error { return e.Cause }

// Unavailable names the part of a cache that failed. It returns nil for no cause.
func Unavailable(part string, cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %s: %w", ErrUnavailable, part, cause)
}
