//go:build !unix

package transport

// hasNoInput cannot tell here, so no connection is used twice.
func hasNoInput(uintptr) bool { return false }
