package managed

import (
	"cmp"
	"errors"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/controllers/internal/finding"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/controllers/internal/redisadmin"
)

// login is the one that the server has, whichever Secrets were deleted.
func (s *State) login(w Wanted) (login objects.RedisLogin) {
	_, ofGroup := objects.GroupOf(s.secretData(objects.GroupSecretName(w.ID)))
	copies := []objects.RedisLogin{objects.RedisLoginOf(s.secretData(objects.RedisMountedName(w.ID))), ofGroup}
	if len(s.Sets) > 0 {
		copies = append(copies, s.Remembered)
		for _, user := range s.Users {
			copies = append(copies, objects.RedisLogin{Password: user.Password})
		}
	}
	// The Secret that people see comes late, since it may have a password that the server has not been given.
	copies = append(copies, objects.RedisLoginOf(s.secretData(w.ID)), s.Fresh)
	login.Members = ofGroup.Members
	for _, known := range copies {
		login.Password = cmp.Or(login.Password, known.Password)
		if known != s.Fresh || w.runsMembers() {
			login.Members = cmp.Or(login.Members, known.Members)
		}
		if login.Cert == "" && known.Cert != "" && known.Key != "" {
			login.Cert, login.Key = known.Cert, known.Key
		}
	}
	return login
}

// wantedPassword is the one in the Secret that people see.
func (v *view) wantedPassword() string {
	return cmp.Or(objects.RedisLoginOf(v.secretData(v.ID)).Password, v.login.Password)
}

func (v *view) loginSecrets() []client.Object {
	shown := v.login
	shown.Password = v.wantedPassword()
	return []client.Object{
		objects.RedisMounted(v.Namespace, v.Server, v.login),
		objects.RedisSecret(v.Namespace, v.Server, shown, v.Sets[v.ID] != nil),
	}
}

// changePassword has the servers accept the new one before any cache pod gets it. For a standalone server,
// the handover that follows puts an end to the old one.
func changePassword(v *view, d *Decision, holder server) {
	next := v.login
	next.Password = v.wantedPassword()
	if next == v.login {
		return
	}
	waiting := finding.Waiting("waiting for the Redis pods to accept the new password")
	c, isCluster := holder.(*cluster)
	if g := v.group(); len(g.sets()) > 0 && !g.accepts(next.Password) || isCluster && !c.accepts(next.Password) {
		d.report(Adjusting, waiting)
		return
	}
	var step []Action
	ifFailed := toChange("change the password of", holder.setName())
	if pod := holder.master(); pod != nil && !objects.IsMember(pod.Annotations) {
		if pod.Redis != nil {
			step = append(step, AddPassword{pod, next.Password})
		} else if !errors.Is(pod.Silence, redisadmin.ErrLocked) { // if it is, the new password may be its own
			d.waitFor(pod, ifFailed)
			return
		}
	}
	d.report(Adjusting, waiting)
	d.take(ifFailed, append(step, Send{objects.RedisMounted(v.Namespace, v.Server, next)})...)
}
