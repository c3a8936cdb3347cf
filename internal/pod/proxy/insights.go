package proxy

import (
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/backend"
	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/proxy/lookup"
	"github.com/cachetier/cachetier/internal/tier/report"
)

// countPage records a read that a page has answered.
func (r *request) countPage(outcome backend.Outcome, found *lookup.Outcome) {
	stored := found.Value.Page()
	r.store.ProxyReads.Count(outcome)
	if outcome == backend.Miss {
		r.store.ProxyMisses[whyLoaded(&r.page, found)].Add(1)
		r.noteLoaded(found)
	}
	answer := insights.OutcomeOf(true, &found.Result)
	if found.Failed {
		answer = insights.Unkept
	}
	r.store.Insights.ReadPage(r.page.Key, r.page.Site.Host, stored.Selector, answer)
}

func (r *request) noteLoaded(found *lookup.Outcome) {
	stored, cookies, body := found.Value.Page(), []string(nil), []byte(nil)
	if slices.Contains(stored.Vary, "Cookie") {
		cookies = r.page.Header.Values("Cookie")
	} else if r.page.HasKeyValues() {
		cookies = r.page.Cookies(r.page.Header.Values("Cookie")).Keyed
	}
	if stored.Status == http.StatusOK && found.Arriving == nil {
		body = found.Value.Body
	}
	r.store.Insights.MissedPage(r.page.Key, cookies, body)
}

// countUnkept records the reason of a read that no page has answered.
func (r *request) countUnkept(reason report.MissReason) {
	r.store.ProxyMisses[reason].Add(1)
	r.store.Insights.ReadPage(r.page.Key, r.page.Site.Host, "", insights.Unkept)
	if reason == report.MissCookie || reason == report.MissVary {
		r.store.Insights.MissedPage(r.page.Key, r.page.Header.Values("Cookie"), nil)
	}
}
