package purge

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/proxy/message"
	"github.com/cachetier/cachetier/internal/pod/proxy/rfc9111"
)

// CheckSender returns an error unless a request comes from one of the allowed networks. peer is what connected.
//
// Behind a trusted proxy, the sender is the nearest address that is no such proxy's. What any other peer says of a
// visitor can only count against it: it may be an ingress that is in an allowed network, and was never listed.
// A proxy may write one header and pass on a visitor's forgery of another, so each must name an allowed address.
func CheckSender(peer string, header *message.Header, allowed, trusted []netip.Prefix) error {
	var senders []string
	for _, hops := range routesIn(header) {
		for len(hops) > 1 && isIn(trusted, hops[len(hops)-1]) {
			hops = hops[:len(hops)-1]
		}
		senders = append(senders, hops[len(hops)-1])
	}
	if len(senders) == 0 || !isIn(trusted, peer) {
		senders = append(senders, peer)
	}
	for _, sender := range senders {
		address := addressOf(sender)
		if !address.IsValid() {
			return fmt.Errorf("a proxy names its sender as %.50q, which is no address", sender)
		}
		if !isIn(allowed, sender) {
			return fmt.Errorf("%s is not in origin.purge.allowFrom", address)
		}
	}
	return nil
}

// routesIn returns the addresses of each header that has any, nearest last. Quotes count for nothing,
// since a visitor could open one to hide what a proxy appends.
func routesIn(header *message.Header) (routes [][]string) {
	for _, name := range append([]string{"X-Forwarded-For", "Forwarded"}, rfc9111.AddressHeaders...) {
		if !header.Has(name) {
			continue
		}
		hops := strings.Split(strings.Join(header.Values(name), ","), ",")
		if name == "Forwarded" {
			for i, element := range hops {
				hops[i] = nodeOf(element)
			}
		}
		routes = append(routes, hops)
	}
	return routes
}

// nodeOf returns the for= of an element of Forwarded (RFC 7239), or "".
func nodeOf(element string) string {
	for pair := range strings.SplitSeq(element, ";") {
		if name, value, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(name, "for") {
			return value
		}
	}
	return ""
}

// addressOf allows quotes, brackets and a port. It returns the zero Addr for anything else.
func addressOf(text string) netip.Addr {
	text = strings.Trim(text, " \t\"")
	address, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		address = withPort.Addr()
	}
	return address.Unmap().WithZone("")
}

func isIn(networks []netip.Prefix, text string) bool {
	address := addressOf(text)
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(address) })
}
