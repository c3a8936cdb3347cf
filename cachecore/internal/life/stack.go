package life

import "runtime"

// GrowStack takes a new goroutine's stack to the 8 KiB that a call to Redis needs. Doing so deep
// in that call would move every frame, which is a sixth of the work of a hit in Redis.
//
//go:noinline
func GrowStack() {
	var frame [5 << 10]byte
	runtime.KeepAlive(&frame)
}
