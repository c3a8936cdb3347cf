// Package prefetch asks the processor for memory that will be read soon. A hit's time is mostly
// waits for memory, and this lets them overlap with each other and with reading the clock.
package prefetch

import "unsafe"

const lineSize = 64

// Value fetches the first two cache lines of what p points at. p may be nil.
func Value[T any](p *T) { span(unsafe.Pointer(p), min(unsafe.Sizeof(*p), 2*lineSize)) }

// First fetches the cache line of a byte. p may be nil.
func First(p *byte) { span(unsafe.Pointer(p), 1) }
