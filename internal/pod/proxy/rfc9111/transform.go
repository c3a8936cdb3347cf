package rfc9111

import (
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
)

// textTypes are the media types that compress well, beside text/*, *+json and *+xml.
var textTypes = []string{
	"application/ecmascript", "application/javascript", "application/json", "application/vnd.ms-fontobject",
	"application/wasm", "application/x-javascript", "application/x-ndjson", "application/xml", "application/yaml",
	"font/otf", "font/ttf", "image/vnd.microsoft.icon", "image/x-icon",
}

// MayCompress reports whether a response is text that a proxy may give a content coding (RFC 9110, section 7.7).
func MayCompress(status int, header *message.Header) bool {
	if status == http.StatusNoContent || header.Has("Content-Encoding") || header.Has("Content-Range") ||
		header.Has("Signature") || CacheControl(header).Has("no-transform") {
		return false
	}
	media, _, _ := strings.Cut(strings.ToLower(header.Get("Content-Type")), ";")
	media = strings.TrimSpace(media)
	return strings.HasPrefix(media, "text/") || strings.HasSuffix(media, "+json") || strings.HasSuffix(media, "+xml") ||
		slices.Contains(textTypes, media)
}

// Encode changes a response's header to that of its body in a content coding. The ETag turns weak, so that
// it still matches in If-None-Match, also at the origin, but never joins ranges of two codings.
func Encode(header *message.Header, coding string) {
	tag := header.Get("Etag")
	for _, name := range describesBody {
		header.Del(name)
	}
	header.Del("Accept-Ranges")
	header.Set("Content-Encoding", coding)
	if tag != "" {
		header.Set("Etag", "W/"+strings.TrimPrefix(tag, "W/"))
	}
}
