package proxy

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/cachetier/cachetier/cachecore"
	"github.com/cachetier/cachetier/internal/pod/item"
)

// maxFailureDetail is what the engine takes to the waiters on other pods.
const maxFailureDetail = 64 << 10

// FailureDetail is the page, as it would be stored. Of one that is too large, other pods get only the status.
func (e *errorResponse) FailureDetail() []byte {
	if detail, err := (item.Codec{}).Encode(e.Item); err == nil && len(detail) <= maxFailureDetail {
		return detail
	}
	return (&noResponse{status: e.status, text: e.Error()}).FailureDetail()
}

// FailureDetail is the status and the text.
func (e *noResponse) FailureDetail() []byte { return fmt.Appendf(nil, "%d %q", e.status, e.text) }

// asLocal turns the failure of another pod's load into the error that this pod's would have had.
func asLocal(err error) error {
	remote, ok := errors.AsType[*cachecore.RemoteLoadError](err)
	if !ok || errors.Is(err, cachecore.ErrLoadTimeout) {
		return err
	}
	if response, err := (item.Codec{}).Decode(remote.Detail); err == nil && response.Page() != nil {
		return &errorResponse{response, response.Page().Status}
	}
	e := &noResponse{}
	if _, err := fmt.Sscanf(string(remote.Detail), "%d %q", &e.status, &e.text); err != nil || !isServerError(e.status) {
		return &noResponse{status: http.StatusBadGateway, text: "the load failed on another pod"}
	}
	return e
}
