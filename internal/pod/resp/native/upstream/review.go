package upstream

import (
	"context"
	"regexp"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/cachetier/cachetier/cachecore/redisnode"
)

const (
	reviewInterval = time.Second
	// blindReviews is how many reviews memory lasts, where they would not show a loss of rights.
	blindReviews = 3
	// searchEvery is how many reviews go by between two searches for leftovers.
	searchEvery = 5
)

// keepReviewing holds the pod to its login as that is now. Redis announces no change to an ACL, does not see
// the reads that memory answers, and lets a connection go on after its password has been withdrawn.
func (s *Server) keepReviewing(ctx context.Context) {
	var leftovers leftovers
	count := 0
	wait.NonSlidingUntilWithContext(ctx, func(ctx context.Context) {
		count++
		l, err := s.Borrow(ctx, State{Protocol: 2})
		if err != nil {
			return
		}
		defer l.Release()
		defer context.AfterFunc(ctx, l.Break)()
		id, err := s.review(l)
		if err == nil && count%blindReviews == 0 && (id.Untracked != "" || !id.showsNarrowing()) {
			s.OnRightsChange()
		}
		if err == nil && id.listsUsers && (count%searchEvery == 1 || len(leftovers.disabled) > 0) {
			leftovers.remove(l)
		}
	}, reviewInterval)
}

// review returns the Identity that now holds.
func (s *Server) review(l *Link) (*Identity, error) {
	known, who := s.Known(), s.login()
	// With no password, this succeeds for as long as Redis wants none.
	if err := who.authenticate(l); redisnode.RefusalOf(err).OfPassword() {
		s.lockOut()
		return nil, err
	}
	if changed, err := known.hasChanged(l, who); err != nil || !changed {
		return known, err
	}
	id, err := s.survey(l, who)
	if err != nil {
		l.Break()
		return nil, err
	}
	s.identifying.Lock()
	defer s.identifying.Unlock()
	if s.Known() == known {
		s.adopt(id)
	}
	return s.Known(), nil
}

func (id *Identity) hasChanged(l *Link, who login) (bool, error) {
	if who != id.login {
		return true, nil
	}
	if id.Role != "" {
		if now, err := hello(l); err != nil || now.Role != id.Role {
			return true, err
		}
	}
	if id.rights.hasRules { // which decide the answers, and cost Redis far less
		rules, err := readRules(l, who)
		return rules != id.rights.rules, err
	}
	now, err := id.rights.reread(l, who)
	return now.found != id.rights.found, err
}

// lockOut gives up all that the pod has from a login that Redis no longer accepts.
func (s *Server) lockOut() {
	s.master.AbortAll()
	if !s.lockedOut.Swap(true) {
		s.OnRightsChange()
	}
}

var leftoverName = regexp.MustCompile(`^cachetier-native-[0-9a-f]{8}$`)

// leftovers are the users that an earlier release made for its clients' commands. They may have rights that
// their maker lacks, and a password that anyone can work out. A pod of that release makes its user again.
type leftovers struct {
	// disabled are those that this pod has had to spare.
	disabled map[string]bool
	// deletedBlindly is when a user was last deleted that may have had connections.
	deletedBlindly time.Time
}

// remove spares a user that has connections, since its deletion would cut off the clients of an earlier pod.
// What fails is tried again at the next review.
func (o *leftovers) remove(l *Link) {
	users, _ := l.Do("ACL", "USERS")
	disabled := map[string]bool{}
	for _, user := range users.Items {
		name := string(user.Text)
		if !leftoverName.MatchString(name) {
			continue
		}
		if o.mayDelete(l, name) {
			if _, err := l.Do("ACL", "DELUSER", name); err == nil {
				continue
			}
		}
		// Only once, or it could come between an earlier pod's making of the user and its login.
		if !o.disabled[name] {
			_, _ = l.Do("ACL", "SETUSER", name, "off", "resetpass")
		}
		disabled[name] = true
	}
	o.disabled = disabled
}

func (o *leftovers) mayDelete(l *Link, name string) bool {
	clients, err := l.Do("CLIENT", "LIST")
	if isRefusal(err) && time.Since(o.deletedBlindly) > time.Minute {
		o.deletedBlindly = time.Now()
		return true
	}
	return err == nil && !strings.Contains(string(clients.Text), " user="+name+" ")
}
