// Package flight takes a miss from its caller to the loader and back.
//
// A caller that misses joins the key's flight in the table, or starts one, and waits. A new flight
// raises a fence and searches the levels from the nearest. That repeats the caller's own look at
// memory, which is not wasted: another flight may have stored the value and left the table between
// that look and this flight's start. A Redis level answers with the entry, or grants the key's lease,
// or says that another process holds it. In that case the flight waits until it is woken and asks
// again. It then finds the entry, or the outcome of a load that stored none, or takes the lease over.
// Past the last level, the loader runs.
//
// The flight then finishes, deepest level first. Redis stores the result only if the lease is still
// held, and memory only if the fence is unbroken. An invalidation revokes the one and breaks the
// other, so a load that began before it is not stored. Only after that does the flight leave the
// table, so that a caller always finds either the value or the flight.
//
// Last, each waiter decides for itself whether it may have the result. It may not if an invalidation
// could have returned before its call began, or if it asked for a refresh and the load had begun
// already. It gets one more attempt if somebody else's load failed. Those that go on share one next flight.
// A waiter whose flight passes the soft timeout looks for an expired value by itself, and leaves with that.
package flight
