package message

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"testing"

	"github.com/cachetier/cachetier/test/testenv"
)

func TestEachByteOfAValueIsChecked(t *testing.T) {
	for c := range 256 {
		for at := range 11 {
			value := []byte("~ ~ ~  ~~ ~")
			value[at] = byte(c)
			if IsPrintable(string(value)) != (c >= ' ' && c <= '~') {
				t.Fatalf("%q is misjudged", value)
			}
		}
	}
}

// The names are many in some runs, so that the header gets its index.
func TestAHeaderReadsAsThatOfNetHTTPAfterAnyChanges(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, names := range []int{3, mostSearched, 4 * mostSearched} {
		ours, theirs := NewHeader(2), http.Header{}
		var earlier, earlierCopy []string
		for step := range 3000 {
			name, value := fmt.Sprint("N", random.IntN(names)), fmt.Sprint(step)
			switch random.IntN(8) {
			case 0:
				ours.Del(name)
				theirs.Del(name)
			case 1, 2:
				ours.Set(name, value)
				theirs.Set(name, value)
			case 3:
				original := ours
				ours = ours.Clone()
				ours.Add(name, value)
				original.Add(name, "only the original's")
				theirs.Add(name, value)
			default:
				ours.Add(name, value)
				theirs.Add(name, value)
			}
			testenv.Equal(t, "values that were returned before", slices.Equal(earlier, earlierCopy), true)
			testenv.Equal(t, name, slices.Equal(ours.Values(name), theirs[name]), true)
			earlier, earlierCopy = ours.Values(name), slices.Clone(theirs[name])
		}
		written, valid := Parse(string(ours.AppendLines(nil)))
		testenv.Equal(t, "valid", valid, true)
		got := http.Header{}
		written.CopyTo(got)
		testenv.Equal(t, "all names", fmt.Sprint(got), fmt.Sprint(theirs))
	}
}
