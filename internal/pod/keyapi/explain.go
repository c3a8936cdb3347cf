package keyapi

import (
	"encoding/json"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/cachetier/cachetier/internal/pod/problem"
	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

type question struct {
	URL     string   `json:"url"`
	Headers []string `json:"headers"`
}

func (a *API) explain(w http.ResponseWriter, r request) error {
	asked, err := readJSON[question](a, w, r, `{"url": "/products/7", "headers": ["Cookie: a=b"]}`)
	if err != nil {
		return err
	}
	header := message.NewHeader(len(asked.Headers))
	for i, line := range asked.Headers {
		name, value, found := strings.Cut(line, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return problem.New(http.StatusBadRequest, `header %d must be like "Name: value"`, i+1)
		}
		header.Add(http.CanonicalHeaderKey(name), strings.TrimSpace(value))
	}
	explanation, err := a.Pages.Explain(r.Context(), asked.URL, header)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(explanation) // a client that has gone needs no answer
	return nil
}
