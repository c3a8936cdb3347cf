package message

import (
	"io"
	"maps"
	"net/http"
	"slices"

	"golang.org/x/net/http/httpguts"
)

// Request is a client's, or one for an origin.
type Request struct {
	Method, Host string
	// Target is the path and query, as they are sent.
	Target string
	Header *Header
	// A ContentLength of 0 means no Body, and one of -1 a Body of unknown length.
	Body          io.Reader
	ContentLength int64
	// Trailer has the announced names. net/http fills their values in at the end of the body.
	Trailer http.Header
}

// TrailerNames must be called before anything reads the body.
func (r *Request) TrailerNames() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.Trailer)), func(name string) bool {
		return !httpguts.ValidHeaderFieldName(name)
	})
}

// Response is an origin's.
type Response struct {
	StatusCode int
	Header     *Header
	Body       io.ReadCloser
	// ContentLength is -1 if it is unknown.
	ContentLength int64
	// Arrived is set if all of the body came with the header, so that reading it cannot wait.
	Arrived bool
	// TrailerNames are those that it announced. Trailer is set by the read that ends the body.
	TrailerNames []string
	Trailer      *Header
}

// Hints take the 1xx responses before a final one, such as 103 Early Hints, on the goroutine that asks the origin.
type Hints func(status int, header *Header)
