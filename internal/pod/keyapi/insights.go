package keyapi

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"

	"github.com/cachetier/cachetier/internal/pod/insights"
	"github.com/cachetier/cachetier/internal/pod/resp/native/families"
)

type insightsAnswer struct {
	insights.Report
	MissReasons map[string]int64 `json:"missReasons"`
	Families    []family         `json:"families,omitempty"`
}

type family struct {
	Pattern  string          `json:"pattern"`
	Database int             `json:"database"`
	Held     bool            `json:"held"`
	Reason   families.Reason `json:"reason"`
}

func (a *API) insights(w http.ResponseWriter, _ request) error {
	answer := insightsAnswer{Report: a.Insights.Report(), MissReasons: a.MissReasons()}
	for _, f := range a.Families() {
		answer.Families = append(answer.Families, family{insights.Text(f.Pattern), f.Database, f.Held, f.Reason})
	}
	slices.SortFunc(answer.Families, func(a, b family) int {
		return cmp.Or(a.Database-b.Database, cmp.Compare(a.Pattern, b.Pattern), cmp.Compare(a.Reason, b.Reason))
	})
	answer.Families = slices.Compact(answer.Families)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(answer) // a client that has gone needs no answer
	return nil
}
