package proxy

import (
	"io"
	"net/http"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/page"
	"github.com/cachetier/cachetier/internal/pod/proxy/purge"
	"github.com/cachetier/cachetier/internal/tier/credentials"
)

// purge answers PURGE, BAN and their like. None of them reaches the origin.
func (r *request) purge() error {
	if !purge.IsMethod(r.in.Method) {
		return nil
	}
	if err := r.mayPurge(); err != nil {
		return err
	}
	order, err := r.readPurge()
	if err != nil {
		return r.refusePurge(http.StatusBadRequest, "nothing was purged", err)
	}
	// One that names none of the tier's hosts, but the Service's own name perhaps, is for all.
	site, _ := r.site()
	p, _ := page.NewPurge(r.store, nil, nil) // with no names, there is nothing to refuse
	for _, target := range order.Targets {
		p.AddURL(site, target)
	}
	for _, prefix := range order.Prefixes {
		p.AddPrefix(prefix)
	}
	for header, tags := range order.Tags {
		p.AddTags(header, tags)
	}
	if err := p.Run(r.ctx); err != nil {
		return err
	}
	if order.Doubt != nil {
		return r.refusePurge(http.StatusBadRequest, "only the URL that is spelt so was purged", order.Doubt)
	}
	r.out.WriteHeader(http.StatusNoContent)
	return nil
}

func (r *request) readPurge() (purge.Order, error) {
	if r.in.ContentLength != 0 {
		if n, _ := io.CopyN(io.Discard, r.in.Body, 1); n > 0 {
			return purge.Order{}, purge.ErrBody
		}
	}
	return purge.Read(r.in.Method, r.target, r.in.Header, r.store.Plan.Origin.TagHeaders)
}

// mayPurge holds a tier that has no token to origin.purge.allowFrom, if it has that.
func (r *request) mayPurge() error {
	settings := r.store.Plan.Origin
	access := r.store.Access(backend.Bearer(r.in.Header.Get("Authorization")))
	if access == credentials.ReadWrite && (!r.store.Open() || len(settings.PurgeFrom) == 0) {
		return nil
	}
	if len(settings.PurgeFrom) == 0 && access == credentials.NoAccess {
		return problem.Unauthorized
	}
	if len(settings.PurgeFrom) == 0 {
		return problem.ReadOnly
	}
	if err := purge.CheckSender(r.in.Peer, r.in.Header, settings.PurgeFrom, settings.TrustedProxies); err != nil {
		return r.refusePurge(http.StatusForbidden, "the purge has no token that may write", err)
	}
	return nil
}

// refusePurge also logs the cause, since few applications show the answer to anybody.
func (r *request) refusePurge(status int, what string, cause error) error {
	r.proxy.refusedPurges.Do(func() { r.store.Log.Warn("a purge was refused", "error", cause.Error()) })
	return problem.New(status, "%s: %v", what, cause)
}
