package intake

import "unsafe"

// InPlace returns bytes as a string without copying them. It must not be kept once their buffer is used again.
func InPlace(text []byte) string { return unsafe.String(unsafe.SliceData(text), len(text)) }
