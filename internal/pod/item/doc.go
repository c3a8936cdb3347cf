// Package item is what a cache pod stores: the values of keys and the pages of its origin, in one
// engine and so under one memory bound. Numbers, durations and strings are written as in the engine's record.
//
// # Keys
//
// A key is stored as it is, unless it is empty or starts with FF: then it follows FF 6B. A key in another database
// than 0 follows FF 64, the database's number in decimal, and a colon.
//
// A page's key is FF 70, 12 hex digits for the origin, and the path and query. With origin.hosts or trustedProxies,
// @ and a digest of the scheme and host come before the path. A further variant adds a space, a generation and a slot.
// A variant that has no slot, a slice, and the notes about a slow load add a space and a digest.
//
// # Values
//
// A value with no content type is its own bytes, unless it starts with FF 43 49. Anything else starts with
// FF 43 49 01, and then has one of these:
//
//   - v, the content type as a string, and the value.
//   - p, the status, the Flags, the age as a duration, the Vary names as a count and strings, then as strings the
//     selector, the generation and the header lines, and the body.
//
// A content type may end in a note on the value's lifetime. One space says that the lifetime is spec.ttl, and not a
// client's. ";expiry=", Unix milliseconds and a tab give the time that a client named.
//
// A Scoped page has two more fields before its body: the unsent header lines, and a count of the encodings, each with
// its name, header lines and body as strings. Its selector covers origin.key too, and ends in 8 bytes that stand for
// the tier's settings. So pods with other settings, and earlier releases, take it for another client's variant.
//
// The body of a Sliced marker is the file's size and the slices' size, in decimal. Any marker with a body that is
// neither Sliced nor Pending is for a file whose origin's replicas disagree. Its body is the time, in Unix
// milliseconds, until which the file is passed through.
package item
