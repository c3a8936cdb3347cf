package resp

import (
	"math"
	"strings"
	"time"
)

// longestLifetime stands in for the longer ones that Redis takes and a time.Duration cannot hold.
const longestLifetime = 200 * 365 * 24 * time.Hour

// timeForm is how a command spells a time.
type timeForm struct {
	unit     time.Duration
	absolute bool
}

func invalidExpiry(name string) reply {
	return failure("ERR invalid expire time in '%s' command", name)
}

// lifetime returns the time from now, which is negative if it is not in the future.
func (f timeForm) lifetime(name string, arg []byte) (time.Duration, reply) {
	n, valid := integer(arg)
	if !valid {
		return 0, errNotInteger
	}
	scale, now := f.unit.Milliseconds(), time.Now().UnixMilli()
	if n > math.MaxInt64/scale || n < math.MinInt64/scale || !f.absolute && n*scale > math.MaxInt64-now {
		return 0, invalidExpiry(name)
	}
	ms := max(n*scale, 0)
	if f.absolute {
		ms -= now
	}
	if ms <= 0 {
		return -1, reply{}
	}
	return time.Duration(min(ms, longestLifetime.Milliseconds())) * time.Millisecond, reply{}
}

// positive is lifetime for the commands that refuse a number below one.
func (f timeForm) positive(name string, arg []byte) (time.Duration, reply) {
	if n, valid := integer(arg); valid && n <= 0 {
		return 0, invalidExpiry(name)
	}
	return f.lifetime(name, arg)
}

func expire(name string, form timeForm) func(*view, [][]byte) reply {
	return func(v *view, args [][]byte) reply {
		only := map[string]bool{}
		for _, arg := range args[3:] {
			option := strings.ToLower(string(arg))
			if only[option] = true; option != "nx" && option != "xx" && option != "gt" && option != "lt" {
				return failure("ERR Unsupported option %s", arg)
			}
		}
		if only["nx"] && len(only) > 1 {
			return failure("ERR NX and XX, GT or LT options at the same time are not compatible")
		}
		if only["gt"] && only["lt"] {
			return failure("ERR GT and LT options at the same time are not compatible")
		}
		lifetime, refusal := form.lifetime(name, args[2])
		s := v.slot(args[1])
		expires := s.TTL > 0
		switch {
		case refusal.failed():
			return refusal
		case !s.Found, only["nx"] && expires, only["xx"] && !expires,
			only["gt"] && (!expires || lifetime <= s.TTL), only["lt"] && expires && lifetime >= s.TTL:
			return number(0)
		case lifetime < 0:
			s.Delete()
		default:
			s.Expire(lifetime)
		}
		return number(1)
	}
}

func ttl(form timeForm) func(*view, [][]byte) reply {
	return func(v *view, args [][]byte) reply {
		s := v.slot(args[1])
		if !s.Found {
			return number(-2)
		} else if s.TTL == 0 {
			return number(-1)
		}
		ms, scale := s.TTL.Milliseconds(), form.unit.Milliseconds()
		if form.absolute {
			ms = time.Now().Add(s.TTL).UnixMilli()
		}
		return number((ms + scale/2) / scale)
	}
}

func persist(v *view, args [][]byte) reply {
	s := v.slot(args[1])
	expires := s.TTL > 0
	if expires {
		s.Expire(0)
	}
	return boolean(expires)
}
