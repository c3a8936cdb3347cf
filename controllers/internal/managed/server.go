package managed

import (
	"maps"
	"slices"
	"time"

	"github.com/cachetier/cachetier/controllers/internal/objects"
)

// server is one run of a mode: a standalone set, the group, or the cluster. A change may need two at once.
// The one that has the entries is the holder, and one that is to replace it is a successor.
type server interface {
	// setName is the set that the Service leads to while this server serves. That set may be gone.
	setName() string
	sets() []*Set
	pods() []*Pod
	// master is the running pod that has the entries, or is to get them. It may be nil.
	master() *Pod
	listeners() objects.Listeners
	// hasTakenOver is true from the moment at which no earlier server has a write that this one lacks.
	hasTakenOver() bool
	// isEmpty is true only of a server that is known to have no entries.
	isEmpty() bool

	// update brings a holder nearer to what is wanted. It is false if only a successor can be that.
	update(d *Decision) bool
	// hold keeps a holder as it is.
	hold(d *Decision)
	// prepare keeps a successor's objects, and reports whether it runs.
	prepare(d *Decision, holder server) bool
	// mayCopy reports whether this server is ready for its part in a copy.
	mayCopy(d *Decision) bool
	// isClosed is true of a holder that takes no clients until open is carried out.
	isClosed() bool
	open() []Action
	// commit records in the cluster that this server has taken over.
	commit() []Action
}

func sameAs(s server) func(server) bool {
	_, isGroup := s.(group)
	return func(other server) bool {
		_, otherIsGroup := other.(group)
		return isGroup && otherIsGroup || other.setName() == s.setName()
	}
}

// created is when a server's oldest set was.
func created(s server) (first time.Time) {
	for _, set := range s.sets() {
		if t := set.GetCreationTimestamp().Time; first.IsZero() || t.Before(first) {
			first = t
		}
	}
	return first
}

// servers are those that have a set.
func (v *view) servers() (all []server) {
	if v.IsManagedCluster() { // it has an ID that no other mode has, and so is alone
		return []server{v.cluster()}
	}
	for _, s := range v.standalones() {
		all = append(all, s)
	}
	if g := v.group(); len(g.sets()) > 0 {
		all = append(all, g)
	}
	return all
}

func (v *view) standalones() (all []standalone) {
	for _, name := range slices.Sorted(maps.Keys(v.Sets)) {
		if v.memberIndex(name) < 0 && !v.IsManagedCluster() {
			all = append(all, standalone{v, name})
		}
	}
	return all
}

func (v *view) serverOf(set string) server {
	if v.memberIndex(set) >= 0 {
		return v.group()
	}
	return standalone{v, set}
}

// locate returns the holder: the newest server that has taken over.
func (v *view) locate() (holder server) {
	for _, s := range v.servers() {
		isLater := holder == nil || created(s).After(created(holder)) ||
			created(s).Equal(created(holder)) && v.isRoutedTo(s) // timestamps are in seconds
		if isLater && s.hasTakenOver() {
			holder = s
		}
	}
	if holder != nil {
		return holder
	}
	return v.lostHolder()
}

// lostHolder is one whose sets were deleted. Its pods may still serve. For a new Redis it has no name.
func (v *view) lostHolder() server {
	var names []string
	for _, s := range v.standalones() {
		names = append(names, s.set().follows())
	}
	names = append(names, v.routed())
	for _, name := range slices.Sorted(maps.Keys(v.Pods)) {
		if !v.allGone(v.Pods[name]) {
			names = append(names, name)
		}
	}
	for _, name := range names {
		if s := v.serverOf(name); name != "" && len(s.sets()) == 0 {
			return s
		}
	}
	if v.HasMembers() && len(v.Sets) == 0 {
		return v.group()
	}
	return standalone{v, ""}
}

func (v *view) successorOf(holder server) server {
	// The cache pods of mode Sentinel come first, so the holder must have the listener that they use.
	has := holder.listeners()
	if v.HasMembers() && (holder.master() == nil || has.With(objects.ListenersOf(v.Server)) == has) {
		return v.group()
	}
	for _, s := range v.standalones() {
		if s.succeeds(holder) {
			return s
		}
	}
	return standalone{v, v.wantedPod.NameAfter(holder.setName())}
}
