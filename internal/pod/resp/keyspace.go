package resp

import (
	"strconv"

	"github.com/cachetier/cachetier/internal/pod/item"
)

const maxScanCount = 10_000

func (c *session) scan(args [][]byte) reply {
	cursor, err := strconv.ParseUint(string(args[1]), 10, 64)
	if err != nil {
		return failure("ERR invalid cursor")
	}
	pattern, count, wantsStrings := "*", int64(10), true
	for rest := args[2:]; len(rest) > 0; rest = rest[2:] {
		var valid bool
		switch {
		case len(rest) < 2:
			return errSyntax
		case is(rest[0], "match"):
			pattern = string(rest[1])
		case is(rest[0], "type"):
			wantsStrings = is(rest[1], "string")
		case is(rest[0], "count"):
			if count, valid = integer(rest[1]); !valid {
				return errNotInteger
			} else if count < 1 {
				return errSyntax
			}
		default:
			return errSyntax
		}
	}
	if len(pattern) > item.MaxKeySize {
		return failure("ERR a pattern has at most %d bytes", item.MaxKeySize)
	}
	keys, next, err := c.Cache.Scan(c.ctx, cursor, int(min(count, maxScanCount)))
	if err != nil {
		return failureOf("scan", err)
	}
	var matches []reply
	for _, key := range keys {
		if key, isUsers := item.UserKey(key); isUsers && wantsStrings && globMatches(pattern, key) {
			matches = append(matches, word(key))
		}
	}
	return array(word(strconv.FormatUint(next, 10)), array(matches...))
}

func (c *session) dbsize([][]byte) reply {
	var n int64
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		keys, next, err := c.Cache.Scan(c.ctx, cursor, 1000)
		if err != nil {
			return failureOf("dbsize", err)
		}
		for _, key := range keys {
			_, isUsers := item.UserKey(key)
			n += boolean(isUsers).number
		}
		cursor = next
	}
	return number(n)
}

func (c *session) flushdb(args [][]byte) reply {
	if len(args) > 2 || len(args) == 2 && !is(args[1], "async") && !is(args[1], "sync") {
		return errSyntax
	}
	return outcome("flushdb", c.Cache.Clear(c.ctx))
}

func outcome(name string, err error) reply {
	if err != nil {
		return failureOf(name, err)
	}
	return okay
}

// globMatches applies a Redis pattern to bytes. It goes back only to the last star, so its time is
// at most the product of the lengths.
func globMatches(pattern, text string) bool {
	if text == "" {
		return pattern == "*" || pattern == ""
	}
	afterStar, starTook := -1, 0
	for p, t := 0, 0; p < len(pattern) || t < len(text); {
		if p < len(pattern) && pattern[p] == '*' {
			p++
			afterStar, starTook = p, t
			continue
		}
		if p < len(pattern) && t < len(text) {
			if size, matches := matchOne(pattern[p:], text[t]); matches {
				p, t = p+size, t+1
				continue
			}
		}
		if afterStar < 0 || starTook == len(text) {
			return false
		}
		starTook++
		p, t = afterStar, starTook
	}
	return true
}

// matchOne applies the element that pattern starts with to one byte, and returns its size.
func matchOne(pattern string, c byte) (size int, matches bool) {
	switch {
	case pattern[0] == '?':
		return 1, true
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == c
	case pattern[0] != '[':
		return 1, pattern[0] == c
	}
	i := 1
	negated := i < len(pattern) && pattern[i] == '^'
	if negated {
		i++
	}
	for ; i < len(pattern) && pattern[i] != ']'; i++ {
		low, high := pattern[i], pattern[i]
		if low == '\\' && i+1 < len(pattern) {
			i++
			low, high = pattern[i], pattern[i]
		} else if i+2 < len(pattern) && pattern[i+1] == '-' {
			i += 2
			high = pattern[i]
		}
		matches = matches || c >= min(low, high) && c <= max(low, high)
	}
	return min(i+1, len(pattern)), matches != negated
}
