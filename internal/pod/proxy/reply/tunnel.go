package reply

import (
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin"
	"github.com/cachetier/cachetier/internal/pod/proxy/origin/transport"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// Tunnel sends a 101, and then the bytes of both sides until they have ended. After an error, nothing has been sent.
func (w *Writer) Tunnel(response *message.Response, reason string) error {
	far, open := response.Body.(*transport.Tunnel)
	near, isStandard := w.out.(*standard) // the lane takes no request that offers an upgrade
	chosen := response.Header.Get("Upgrade")
	isChosen := func(offer string) bool { return strings.EqualFold(offer, chosen) }
	if !open || !isStandard || w.Request.ContentLength != 0 ||
		!slices.ContainsFunc(origin.Upgrades(w.Request.Header), isChosen) {
		return origin.ErrUnaskedUpgrade
	}
	conn, buffered, err := near.hijack()
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	header := response.Header
	rfc9111.RemoveHopByHop(header)
	header.Set("Connection", "Upgrade")
	header.Set("Upgrade", chosen)
	header.Add("Cache-Status", w.CacheStatus(reason))
	w.header = header                                             // for the access log
	near.Header()["Cache-Status"] = header.Values("Cache-Status") // and for the span
	w.status.Store(http.StatusSwitchingProtocols)
	_, _ = buffered.Write(append(header.AppendLines([]byte("HTTP/1.1 101 Switching Protocols\r\n")), "\r\n"...))
	_ = buffered.Flush() // the copying has the error

	orderly := make(chan bool, 2)
	go func() { orderly <- copyToEnd(far, buffered.Reader) }()
	go func() { orderly <- copyToEnd(conn, far) }()
	if <-orderly {
		<-orderly
	}
	return nil
}

// copyToEnd reports whether one direction ended with a half-close that was passed on, so that the other can go on.
func copyToEnd(to io.Writer, from io.Reader) bool {
	_, err := io.Copy(to, from)
	half, closes := to.(interface{ CloseWrite() error })
	return err == nil && closes && half.CloseWrite() == nil
}
