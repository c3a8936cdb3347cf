package proxy

import (
	"strconv"
	"strings"
)

const identityEncoding = "identity"

// acceptedEncodings reduces an Accept-Encoding to one of a few values, each of which the client can
// read in full. The origin is sent that value, so clients that differ in the rest share a variant.
func acceptedEncodings(lines []string) string {
	var brotli, gzip, namesGzip, others bool
	for _, member := range members(lines) {
		name, weight, weighted := strings.Cut(strings.ToLower(member), ";")
		accepted := true
		if weighted {
			q, _ := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(weight), "q="), 64)
			accepted = q > 0 // an invalid one reads as a refusal
		}
		switch strings.TrimSpace(name) {
		case "br":
			brotli = accepted
		case "gzip", "x-gzip":
			gzip, namesGzip = accepted, true
		case "*":
			others = accepted
		}
	}
	switch gzip = gzip || others && !namesGzip; {
	case gzip && brotli:
		return "gzip, br"
	case gzip:
		return "gzip"
	case brotli:
		return "br"
	default:
		return identityEncoding
	}
}
