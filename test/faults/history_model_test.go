//go:build faults

package faults

import (
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"pgregory.net/rapid"

	"github.com/cachetier/cachetier/test/testenv"
)

// step is an operation of the model, whose state is the start of the latest completed change.
// at is the start of a change, or the birth of the value that was read.
type step struct {
	isRead bool
	at     *time.Duration
}

var model = porcupine.Model{
	Init: func() any { return time.Duration(0) },
	Step: func(state, input, _ any) (bool, any) {
		floor, s := state.(time.Duration), input.(step)
		if s.isRead {
			return *s.at >= floor, floor
		}
		return true, max(floor, *s.at)
	},
}

// The history judges one read at a time. porcupine searches the orders of the whole, and must come to the same.
func TestTheHistoryAgreesWithALinearizabilityChecker(t *testing.T) {
	verdicts := map[bool]int{}
	rapid.Check(t, func(t *rapid.T) {
		type begun struct {
			call  time.Duration
			value string // of a write
		}
		var (
			clock      time.Duration
			running    []begun
			made       []string
			operations []porcupine.Operation
			born       = map[string]*time.Duration{}
			key        = []string{"k"}
		)
		h, coherent := newHistory(func() time.Duration { return clock }), true
		makeValue := func(bornBy time.Duration) string {
			text := h.newValue(key[0], 0, bornBy)
			made, born[text] = append(made, text), &bornBy
			return text
		}
		makeValue(0)
		for range rapid.IntRange(1, 40).Draw(t, "events") {
			clock++
			switch event := rapid.IntRange(0, 5).Draw(t, "event"); {
			case event == 0:
				makeValue(clock)
			case event == 1:
				running = append(running, begun{clock, makeValue(unknown)})
			case event == 2 || len(running) == 0:
				running = append(running, begun{call: clock})
			default:
				i := rapid.IntRange(0, len(running)-1).Draw(t, "ending")
				ended := running[i]
				running = append(running[:i], running[i+1:]...)
				if ended.value != "" {
					h.settled(key, []string{ended.value})
					*born[ended.value] = clock
				}
				operation := porcupine.Operation{Call: int64(clock), Return: int64(clock)}
				if event == 3 {
					h.changed(key, ended.call)
					operation.Input = step{false, &ended.call}
					operations = append(operations, operation)
				} else if ended.value == "" {
					text := rapid.SampledFrom(made).Draw(t, "read")
					staleBy, _ := h.judge(key[0], text, ended.call)
					coherent = coherent && staleBy == 0
					operation.Input, operation.Call = step{true, born[text]}, int64(ended.call)
					operations = append(operations, operation)
				}
			}
		}
		if want := porcupine.CheckOperations(model, operations); coherent != want {
			t.Fatalf("coherent: the history says %v, and porcupine %v", coherent, want)
		}
		verdicts[coherent]++
	})
	testenv.Equal(t, "kinds of verdict among the histories", len(verdicts), 2)
}

func TestTheHistoryKnowsAForeignOrDamagedValue(t *testing.T) {
	h := newHistory(func() time.Duration { return 0 })
	own, foreign := h.newValue("k", 100, 0), h.newValue("other", 100, 0)
	for text, want := range map[string]bool{own: true, foreign: false, own[:50]: false, "7": false, "text": false} {
		_, genuine := h.judge("k", text, 0)
		testenv.Equal(t, text, genuine, want)
	}
}
