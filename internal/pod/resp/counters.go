package resp

import (
	"math"
	"math/big"
	"strconv"
	"strings"
)

// count serves INCR and DECR, by one or by the argument.
func count(sign int64) func(*view, [][]byte) reply {
	return func(v *view, args [][]byte) reply {
		step, valid := int64(1), true
		if len(args) > 2 {
			step, valid = integer(args[2])
		}
		if valid && sign < 0 && step == math.MinInt64 {
			return failure("ERR decrement would overflow")
		}
		s, current := v.slot(args[1]), int64(0)
		if valid && s.Found {
			current, valid = integer(s.Value.Body)
		}
		if !valid {
			return errNotInteger
		}
		sum := current + sign*step
		if (sum > current) != (sign*step > 0) {
			return failure("ERR increment or decrement would overflow")
		}
		v.replace(s, strconv.AppendInt(nil, sum, 10))
		return number(sum)
	}
}

// Redis computes with C's long double, which on x86 has this shape, and prints 17 decimals.
const (
	longDoubleBits     = 64
	longDoubleExponent = 16384
	longestFloat       = 5 << 10
)

func parseFloat(text []byte) (*big.Float, bool) {
	if len(text) >= longestFloat {
		return nil, false
	}
	f, _, err := big.ParseFloat(string(text), 10, longDoubleBits, big.ToNearestEven)
	return f, err == nil && inRange(f)
}

func inRange(f *big.Float) bool {
	exponent := f.MantExp(nil)
	return exponent <= longDoubleExponent && exponent >= -longDoubleExponent
}

func countFloat(v *view, args [][]byte) reply {
	s, current := v.slot(args[1]), []byte("0")
	if s.Found {
		current = s.Value.Body
	}
	sum, valid := parseFloat(current)
	step, validStep := parseFloat(args[2])
	if !valid || !validStep {
		return failure("ERR value is not a valid float")
	}
	if sum.IsInf() || step.IsInf() || !inRange(sum.Add(sum, step)) {
		return failure("ERR increment would produce NaN or Infinity")
	}
	text := strings.TrimSuffix(strings.TrimRight(sum.Text('f', 17), "0"), ".")
	if text == "-0" {
		text = "0"
	}
	v.replace(s, []byte(text))
	return word(text)
}
