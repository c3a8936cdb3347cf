package insights

import (
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

const (
	// runLength is how many hits in a row are noted, so that keys are seen to come again.
	runLength = 1 << 14
	// The hits that are noted are paid for by time, and by misses, each of which costs the pod as much as many hits.
	hitsPerSecond = 4000
	hitsPerMiss   = 8
	mostCredit    = 3 * runLength / 2
)

// pace keeps the cost of noting hits small. To note one takes longer than to answer it in a pipeline, so in a rush the
// Recorder rests between runs. The hits of a rest are only counted, and are taken to be like those of the run before.
type pace struct {
	resting atomic.Bool
	skipped *xsync.Counter
	// Every hit reads the fields above, so they must not share a cache line with those that change.
	_ [64]byte

	credit   float64
	credited time.Duration
	// inRun is the hits of this run, and settled the skipped ones that are in the counts.
	inRun, settled int64
	alarm          *time.Timer
}

func newPace() pace { return pace{skipped: xsync.NewCounter(), credit: mostCredit} }

func (p *pace) skips(hits int) bool {
	if !p.resting.Load() {
		return false
	}
	p.skipped.Add(int64(hits))
	return true
}

// spend follows a hit, and ends a run that is long enough.
func (r *Recorder) spend(now time.Duration) {
	p := &r.pace
	p.credit--
	p.inRun++
	if p.inRun < runLength || p.resting.Load() {
		return
	}
	p.credit, p.credited = min(p.credit+(now-p.credited).Seconds()*hitsPerSecond, mostCredit), now
	if p.credit >= runLength {
		r.startRun()
		return
	}
	p.resting.Store(true)
	p.alarm = time.AfterFunc(time.Duration((runLength-p.credit)/hitsPerSecond*float64(time.Second)), func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.startRun()
	})
}

// earn follows a miss.
func (r *Recorder) earn(now time.Duration) {
	p := &r.pace
	p.credit += hitsPerMiss
	if p.resting.Load() && p.credit+(now-p.credited).Seconds()*hitsPerSecond >= runLength && p.alarm.Stop() {
		r.startRun()
	}
}

func (r *Recorder) startRun() {
	r.pace.resting.Store(false)
	r.settle()
	r.pace.inRun = 0
	r.hot.EndSamples()
	r.prefixes.EndSamples()
	if r.model != nil {
		r.model.EndSamples()
	}
}

// settle adds the skipped hits to the counts.
func (r *Recorder) settle() {
	p := &r.pace
	skipped := p.skipped.Value() - p.settled
	if skipped == 0 || p.inRun < runLength { // those that came as a rest ended wait for the next
		return
	}
	p.settled += skipped
	r.hits, r.reads = r.hits+float64(skipped), r.reads+float64(skipped)
	times := float64(skipped) / float64(p.inRun)
	r.hot.Amplify(times)
	r.prefixes.Amplify(times)
	if r.model != nil {
		r.model.Amplify(times)
	}
}
