// Package prefetch asks the processor for the values of a run of hits, so that the waits for memory
// overlap. The engine has the same instruction for its own use, which nothing outside it can import.
package prefetch

import "unsafe"

// Text fetches the start of text. Reading that makes the processor fetch the rest.
func Text(text []byte) {
	const start = 8 * 64
	span(unsafe.Pointer(unsafe.SliceData(text)), min(uintptr(len(text)), start))
}
