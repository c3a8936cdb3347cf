package miniature

import "time"

type index16 = uint16

const (
	places     = 14 << 10
	firstPlace = index16(queues)
	// mostHeld leaves some places free, so that one is soon found.
	mostHeld = places * 7 / 8
	buckets  = 1 << 14
)

// tick is a time or a duration. Times wrap, so only their differences count.
type tick int32

const (
	tickLength = 10 * time.Millisecond
	// longest is about two months. Three of them make less than the largest tick.
	longest tick = 1 << 29
)

func ticksOf(d time.Duration) tick { return tick(min(max(d, 0)/tickLength, time.Duration(longest))) }

// slot is one cache's part of an entry.
type slot struct {
	previous, next index16
	queue          queue
}

// entry is a key of the sample. Once no cache has it, its place may go to another.
type entry struct {
	id uint64
	// expires is when each cache's copy stops being fresh.
	expires [Sizes]tick
	terms
	slots [Sizes]slot
	// chained is the next entry of its bucket.
	chained index16
	// lacked has a bit for each cache that could not serve the key when a read last filled the real one.
	lacked uint8
	// awaited is set from a miss until the client stores the value.
	awaited bool
}

// terms are those of the latest Store. served and held count from the end of the lifetime.
type terms struct {
	weight                 uint32
	storedAt               tick
	lifetime, served, held tick
	source                 Source
	filled, slides         bool
}

func (e *entry) isHeld() bool {
	for i := range e.slots {
		if e.slots[i].queue != nowhere {
			return true
		}
	}
	return false
}

// table finds the entries, which all caches share.
type table struct {
	entries *[places]entry
	buckets [buckets]index16
	hand    index16
}

// find returns zero for an ID that has no entry.
func (t *table) find(id uint64) index16 {
	i := t.buckets[id%buckets]
	for i != 0 && t.entries[i].id != id {
		i = t.entries[i].chained
	}
	return i
}

// take gives an ID the next place whose entry no cache has, or returns zero if there is none.
func (t *table) take(id uint64) index16 {
	for range places {
		t.hand = max((t.hand+1)%places, firstPlace)
		if !t.entries[t.hand].isHeld() {
			t.forget(t.hand)
			t.entries[t.hand] = entry{id: id, chained: t.buckets[id%buckets]}
			t.buckets[id%buckets] = t.hand
			return t.hand
		}
	}
	return 0
}

func (t *table) forget(i index16) {
	for link := &t.buckets[t.entries[i].id%buckets]; *link != 0; link = &t.entries[*link].chained {
		if *link == i {
			*link = t.entries[i].chained
			return
		}
	}
}

func (t *table) countHeld() (held int) {
	for i := firstPlace; i < places; i++ {
		if t.entries[i].isHeld() {
			held++
		}
	}
	return held
}
