package families_test

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
	"github.com/cachetier/cachetier/test/testenv"
)

// pod is a Table whose drafts are announced at once. It stands for one of three, which are used alike.
type pod struct {
	*families.Table
	usage  *families.Usage
	note   *families.Note
	copies map[string]bool
}

func newPod(rules families.Rules) *pod {
	table := families.NewTable("t", rules)
	return &pod{Table: table, usage: families.NewUsage(table), note: &families.Note{}, copies: map[string]bool{}}
}

func (p *pod) announce() {
	select {
	case <-p.Changed:
		draft := p.Draft()
		p.note = families.ParseNote(draft.Note)
		p.TakeUp(draft)
	default:
	}
}

func (p *pod) read(key string) (held bool) {
	f := p.Of(0, key)
	p.announce()
	if held = f.Held(); held && p.copies[key] {
		p.usage.Hit(0, []string{key}, 1)
		p.usage.Hits.Take()
	} else {
		p.usage.Miss(0, key, []string{key}, held)
		p.copies[key] = held
	}
	return held
}

func (p *pod) write(key string) {
	delete(p.copies, key)
	p.usage.Write(0, key, 3*families.Barrier)
	p.announce()
}

func letters(r *rand.Rand, alphabet string, count int) string {
	text := make([]byte, count)
	for i := range text {
		text[i] = alphabet[r.IntN(len(alphabet))]
	}
	return string(text)
}

const lower, hex = "abcdefghijklmnopqrstuvwxyz", "0123456789abcdef"

var ids = map[string]func(r *rand.Rand) string{
	"number": func(r *rand.Rand) string { return fmt.Sprint(r.IntN(1e6)) },
	"UUID": func(r *rand.Rand) string {
		return fmt.Sprint(letters(r, hex, 8), "-", letters(r, hex, 4), "-", letters(r, hex, 4), "-", letters(r, hex, 12))
	},
	"base64": func(r *rand.Rand) string {
		return base64.URLEncoding.EncodeToString(fmt.Appendf(nil, "%c%x", r.IntN(1<<15), r.Uint64()))
	},
	"Django": func(r *rand.Rand) string { return letters(r, lower+"0123456789", 32) },
	"name":   func(r *rand.Rand) string { return letters(r, lower, 7) },
	"e-mail": func(r *rand.Rand) string { return letters(r, lower, 5) + "@" + letters(r, lower, 6) + ".example" },
	"path":   func(r *rand.Rand) string { return "/" + letters(r, lower, 4) + "/" + letters(r, lower, 6) },
}

func TestKeysOfManyShapesAreToldApartAndLearntWithinAThousandReads(t *testing.T) {
	for _, patterns := range [][2]string{
		{"session:#", "page:#"}, {"app:v2:user:#:session", "app:v2:user:#:profile"}, {"s_#", "c_#"},
		{":1:django.contrib.sessions.cache#", ":1:views.page.#"}, {"{#}:state", "{#}:catalog"},
	} {
		for kind, newID := range ids {
			random, p := rand.New(rand.NewPCG(1, 1)), newPod(families.Rules{})
			var keys [2][]string
			for i := range 400 {
				keys[i%2] = append(keys[i%2], strings.Replace(patterns[i%2], "#", newID(random), 1))
			}
			// Each phase has a third of a thousand reads of each family, to learn from, and as many to be judged by.
			for phase, written := range []int{0, 1, 0} {
				var held [2]int
				for read := range 2 * 333 {
					for family := range keys {
						key := keys[family][random.IntN(len(keys[family]))]
						if p.read(key) && read >= 333 {
							held[family]++
						}
						if family == written {
							p.write(key)
						}
					}
				}
				if held[written] > 333/10 || held[1-written] < 333*8/10 {
					t.Errorf("%s with a %s, phase %d: of 333 reads, %v were held", patterns, kind, phase, held)
				}
			}
		}
	}
}

func TestANoteNamesExactlyTheKeysThatAreHeld(t *testing.T) {
	random, p := rand.New(rand.NewPCG(2, 2)), newPod(families.Rules{Never: []string{"*z"}})
	var keys []string
	for step := range 3000 {
		var parts []string
		for range 1 + random.IntN(5) {
			parts = append(parts, letters(random, "abcxyzQ019\xff", random.IntN(3)), letters(random, ":_-.", random.IntN(2)))
		}
		key := strings.Join(parts, "")
		keys = append(keys, key)
		p.read(key)
		for range random.IntN(20) {
			p.write(keys[random.IntN(len(keys))])
		}
		for i := 0; step%100 == 0 && i < len(keys); i++ {
			testenv.Equal(t, fmt.Sprintf("%q is in the note", keys[i]), p.note.Holds(0, keys[i]), p.Known(0, keys[i]).Held())
			testenv.Equal(t, "in another database", p.note.Holds(1, keys[i]), false)
		}
	}
	testenv.Equal(t, "the note is small", len(p.Draft().Note) < 64<<10, true)
}

func TestKeysThatAreNeverReadAgainStopBeingLoaded(t *testing.T) {
	p, held := newPod(families.Rules{}), 0
	for i := range 60_000 {
		if p.read(fmt.Sprint("token:", i)) {
			held++
		}
	}
	testenv.Equal(t, fmt.Sprint(held, " were loaded"), held > 50_000 && held < 51_000, true)
}

func TestEvictedKeysAreLoadedAgainOnlyAsFarAsHitsPayAndChangedOnesAreDropped(t *testing.T) {
	const reads = 20_000
	for _, announced := range []bool{false, true} {
		p, loads, held := newPod(families.Rules{}), 0, 0
		for i := range reads {
			keys := []string{fmt.Sprint("item:", i%1000)}
			f := p.Of(0, keys[0])
			p.announce()
			if f.Held() {
				held++
			}
			if admitted := f.Held() && p.usage.Admits(0, keys[0], keys, f); admitted || !f.Held() {
				p.usage.Miss(0, keys[0], keys, admitted)
				loads++
			}
			if announced {
				p.usage.Changed(keys)
			}
		}
		testenv.Equal(t, "the family was always held", held == reads, !announced)
		few := loads > 1500 && loads < reads/6
		testenv.Equal(t, fmt.Sprint(loads, " loads are few, but more than the first"), few, !announced)
	}
}

func TestACopyThatWasFoundBeforeItsFamilyWasTakenUpAgainIsNotCurrent(t *testing.T) {
	p := newPod(families.Rules{})
	p.read("k")
	index, before := p.Known(0, "k").Index, p.TakeUps()
	testenv.Equal(t, "while it is held", p.HeldAt(index, before), true)
	for p.Known(0, "k").Held() {
		p.write("k")
	}
	testenv.Equal(t, "once it is dropped", p.HeldAt(index, before), false)
	for held := false; !held; {
		held = p.read("k")
	}
	testenv.Equal(t, "since before, and since now", fmt.Sprint(p.HeldAt(index, before), p.HeldAt(index, p.TakeUps())),
		"false true")
}

func TestANoteOfAnotherFormatHoldsEverything(t *testing.T) {
	for _, text := range []string{`{"format": 2}`, "\x00"} {
		note := families.ParseNote(text)
		testenv.Equal(t, text, note.Holds(7, "any:key") && note.HoldsIn(3) && note.HoldsAny(), true)
	}
}

func TestSamplesAddUpToTheHits(t *testing.T) {
	p := newPod(families.Rules{})
	var sampler families.Sampler
	const hits = 1_000_000
	samples, sum := 0, 0
	for range hits {
		if weight := sampler.Next(p.usage.Hits); weight > 0 {
			p.usage.Hit(0, []string{"k"}, weight)
			samples, sum = samples+1, sum+weight
		}
	}
	isClose := sum > hits*9/10 && sum < hits*11/10
	testenv.Equal(t, fmt.Sprint(samples, " samples for ", sum), samples < hits/50 && isClose, true)
	testenv.Equal(t, "the keys", fmt.Sprint(p.usage.Hits.Take()), "map[0:[k]]")
}
