package families

import (
	"strings"
	"testing"
)

func TestAPatternHasAStarForEachVariablePart(t *testing.T) {
	for key, want := range map[string]string{
		"user:17:profile": "user:*:profile", "settings": "settings", "": "",
		"job:3f2504e0-4f89-11d3-abcd-0305e82c3301:state": "job:*:state",
		strings.Repeat("word:", 100):                     strings.Repeat("word:", 9) + "word*",
	} {
		if got := patternOf(key); got != want {
			t.Errorf("%q: got %q, want %q", key, got, want)
		}
	}
}
