package families

import "sync"

// Points are what something saves or costs Redis. A command by itself is 10.
type Points int

// The points, as `make bench` has them, roughly.
const (
	hit Points = 10
	// A load sends a PTTL too. A repeated one has also cost an announcement, or displaces a copy for nothing.
	firstLoad  Points = -3
	repeatLoad Points = -5
	// promising is for a first read of a key that is not held, and may yet be read again. One write outweighs it.
	promising Points = 4

	// Announcement is a write that needs no barrier.
	Announcement Points = -5
	// Barrier is one pod's share of one, and BlindBarrier of one that does not name all its keys.
	Barrier      Points = -20
	BlindBarrier Points = -30

	// evidence is how far a balance must move before the decision changes.
	evidence = 64 * hit
)

// account weighs what holding saves against what it costs, or would. Old entries count for nothing, since the balance
// stays within bounds. The zero value pays.
type account struct {
	mu      sync.Mutex
	balance Points
	loses   bool
	// earned is since it last began to pay. needed is the balance at which it pays again.
	earned, needed Points
}

// add reports whether the decision has changed. slack widens the bounds, for hits that are only sampled.
func (a *account) add(points, slack Points) (changed bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	const proven, mostNeeded = 16 * evidence, 4 * evidence
	if a.loses {
		a.balance = max(a.balance+points, -evidence/2)
		if changed = a.balance >= a.needed; changed {
			a.loses, a.balance, a.earned = false, 0, 0
		}
		return changed
	}
	a.balance, a.earned = min(a.balance+points, evidence+slack), min(a.earned+max(points, 0), proven)
	if a.balance > -evidence-slack {
		return false
	}
	// A pod does not see others' writes to what it does not hold, so an estimate that was wrong must wait longer.
	if a.earned == proven {
		a.needed = 0
	}
	a.loses, a.balance, a.needed = true, 0, min(max(2*a.needed, evidence), mostNeeded)
	return true
}

// affords takes a cost from what has been earned, and reports false if that is used up.
func (a *account) affords(cost Points) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.balance < 0 {
		return false
	}
	a.balance += cost
	return true
}

func (a *account) pays() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return !a.loses
}
