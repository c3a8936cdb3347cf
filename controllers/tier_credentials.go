package controllers

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/controllers/internal/objects"
	"github.com/cachetier/cachetier/internal/tier/credentials"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

const (
	defaultOverlap = 10 * time.Minute
	// The binding shows a new token only after the pods have had this long to learn it.
	publishDelay = 10 * time.Second
	// The kubelet needs a moment to hear of the new Secret, before it is told to mount it again.
	refreshDelay      = time.Second
	refreshAnnotation = "cachetier.dev/credentials-changed"
	stateFile         = "operator.json"
)

// tierCredentials is a tier's credentials: those that are wanted, and those that its pods have.
type tierCredentials struct {
	bundle  *credentials.Bundle
	mounted credentials.Bundle
	state   credentialsState
	rotated bool
}

// credentialsState is what the operator must remember, beside the bundle in the same Secret.
type credentialsState struct {
	// Generated is set while the token is ours, and Rotation is the annotation that it was made for.
	Generated bool   `json:"generated"`
	Rotation  string `json:"rotation"`
	// Salt keeps the digests in annotations from revealing a weak password.
	Salt    string    `json:"salt"`
	Changed time.Time `json:"changed"`
}

func (p *tierPass) overlap() time.Duration { return p.tier.Spec.Auth.Overlap.Or(defaultOverlap) }

// chooseToken takes the user's token, or else the one there is, or else a new one.
func (p *tierPass) chooseToken(bundle *credentials.Bundle) error {
	c := &p.credentials
	data, err := p.secretData(objects.CredentialsName(p.tier.Name))
	if err != nil {
		return err
	}
	rotation := p.tier.Annotations[v1alpha1.RotateTokenAnnotation]
	if json.Unmarshal(data[plan.CredentialsFile], &c.mounted) != nil || json.Unmarshal(data[stateFile], &c.state) != nil {
		// The Secret is new, or was deleted or damaged. Clients keep the token that they have.
		c.state = credentialsState{Generated: true, Rotation: rotation, Salt: rand.Text()}
		if c.mounted.Token, err = p.password(objects.BindingName(p.tier.Name)); err != nil {
			return err
		}
	}
	generated := bundle.Token == ""
	if generated && c.state.Generated && (rotation == "" || rotation == c.state.Rotation) {
		bundle.Token = c.mounted.Token
	}
	c.bundle, bundle.Token = bundle, cmp.Or(bundle.Token, rand.Text())
	c.state.Generated, c.state.Rotation = generated, cmp.Or(rotation, c.state.Rotation)

	now := time.Now().UTC()
	bundle.Previous = slices.Clone(c.mounted.Previous)
	if c.rotated = c.mounted.Token != "" && c.mounted.Token != bundle.Token; c.rotated {
		bundle.Previous = append(bundle.Previous,
			credentials.Retired{Token: c.mounted.Token, Since: now, Until: now.Add(p.overlap())})
	}
	// Shortening the overlap also applies to tokens that are retired already, for one that has leaked.
	for i := range bundle.Previous {
		old := &bundle.Previous[i]
		old.Until = old.Since.Add(min(old.Until.Sub(old.Since), p.overlap()))
		p.againAt(old.Until)
	}
	bundle.Previous = slices.DeleteFunc(bundle.Previous, func(old credentials.Retired) bool {
		return !now.Before(old.Until)
	})
	return nil
}

// publishedToken is the newest that every pod can be expected to accept.
func (p *tierPass) publishedToken() string {
	for _, old := range p.credentials.bundle.Previous {
		if switches := old.Since.Add(min(publishDelay, old.Until.Sub(old.Since)/2)); time.Now().Before(switches) {
			p.againAt(switches)
			return old.Token
		}
	}
	return p.credentials.bundle.Token
}

// files returns the content of the pods' Secret. While pods of an earlier plan run, it keeps what only they need.
func (c *tierCredentials) files(oldPodsRun bool) (map[string]string, error) {
	bundle := *c.bundle
	if oldPodsRun {
		bundle.Redis = map[string]credentials.Login{}
		maps.Copy(bundle.Redis, c.mounted.Redis)
		maps.Copy(bundle.Redis, c.bundle.Redis)
		bundle.Cert, bundle.Key = cmp.Or(bundle.Cert, c.mounted.Cert), cmp.Or(bundle.Key, c.mounted.Key)
		bundle.OriginCA = cmp.Or(bundle.OriginCA, c.mounted.OriginCA)
	}
	wanted, err := json.Marshal(bundle)
	if mounted, _ := json.Marshal(c.mounted); string(mounted) != string(wanted) && c.mounted.Token != "" {
		c.state.Changed = time.Now().UTC()
	}
	state, stateErr := json.Marshal(c.state)
	return map[string]string{plan.CredentialsFile: string(wanted), stateFile: string(state)}, cmp.Or(err, stateErr)
}

// restartDigest covers the credentials that a pod reads only at its start. It is empty if there are none.
func (c *tierCredentials) restartDigest(p *plan.Plan) string {
	atStart := []byte(c.bundle.OriginCA)
	for _, server := range p.Servers() {
		login := c.bundle.Redis[server.ID]
		atStart = append(atStart, login.CA+login.SentinelUsername+login.SentinelPassword...)
	}
	if len(atStart) == 0 {
		return ""
	}
	mac := hmac.New(sha256.New, []byte(c.state.Salt))
	mac.Write(atStart)
	return fmt.Sprintf("%.8x", mac.Sum(nil))
}

// refreshPods annotates pods that started before the credentials changed. That makes the kubelet
// update their volume now, where it would otherwise take a minute or more.
func (p *tierPass) refreshPods() error {
	changed := p.credentials.state.Changed
	due := changed.Add(refreshDelay)
	if p.againAt(due); time.Now().Before(due) {
		return nil
	}
	stamp := changed.Format(time.RFC3339Nano)
	for _, pod := range p.podsOf(p.tier.Name) {
		if pod.CreationTimestamp.After(due) || pod.Annotations[refreshAnnotation] == stamp {
			continue
		}
		patch := fmt.Appendf(nil, `{"metadata":{"annotations":{%q:%q}}}`, refreshAnnotation, stamp)
		if err := p.Patch(p.ctx, &pod, client.RawPatch(client.Merge.Type(), patch)); client.IgnoreNotFound(err) != nil {
			return err
		}
	}
	return nil
}
