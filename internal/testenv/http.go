package testenv

import (
	"io"
	"net/http"
	"strings"
)

// Response is an HTTP response that has been read. A failure to get one has Status 0 and the cause in Body.
type Response struct {
	Status int
	Header http.Header
	Body   string
}

// Bearer is the header for Token.
const Bearer = "Authorization: Bearer " + Token

// HTTP keeps connections open, follows no redirect, and changes no body.
var HTTP = &http.Client{
	Transport:     &http.Transport{MaxIdleConnsPerHost: 1000, DisableCompression: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       Patience,
}

// Request sends one request through HTTP. Each header is "Name: value".
func Request(method, url, body string, headers ...string) Response {
	return RequestWith(HTTP, method, url, body, headers...)
}

// RequestWith is Request through another client.
func RequestWith(client *http.Client, method, url, body string, headers ...string) Response {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return Response{Body: err.Error()}
	}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return Response{Body: err.Error()}
	}
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return Response{Body: err.Error()}
	}
	return Response{response.StatusCode, response.Header, string(text)}
}
