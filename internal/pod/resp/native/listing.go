package native

import (
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/resp/port"
	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// enrol keeps the roster up to date. It follows each command that may change how the client is listed.
func (s *session) enrol() {
	if !s.Authenticated() {
		return
	}
	s.Subscribes = s.pushes.subscriptions.any()
	if now := s.Describe(); now != s.enrolled {
		s.enrolled = now
		s.common.Roster.Set(s.Ctx, now)
	}
}

// listClients serves CLIENT LIST.
func (s *session) listClients(filter [][]byte) wire.Reply {
	s.enrol()
	isWanted, refusal := parseClientFilter(filter)
	if refusal.Failed() {
		return refusal
	}
	var lines strings.Builder
	for _, client := range s.common.Roster.List(s.Ctx) {
		if isWanted(client) {
			lines.WriteString(client.String())
		}
	}
	return wire.Word(lines.String())
}

func parseClientFilter(filter [][]byte) (isWanted func(port.Description) bool, refusal wire.Reply) {
	switch {
	case len(filter) == 0:
		return func(port.Description) bool { return true }, refusal
	case len(filter) == 2 && wire.Is(filter[0], "type"):
		kind := strings.ToLower(string(filter[1]))
		if !slices.Contains([]string{"normal", "pubsub", "master", "replica", "slave"}, kind) {
			return nil, wire.Failure("ERR Unknown client type '%.128s'", filter[1])
		}
		return func(c port.Description) bool {
			return kind == "pubsub" && c.Subscribes || kind == "normal" && !c.Subscribes
		}, refusal
	case len(filter) > 1 && wire.Is(filter[0], "id"):
		ids := map[int64]bool{}
		for _, arg := range filter[1:] {
			id, valid := wire.Integer(arg)
			if !valid {
				return nil, wire.Failure("ERR Invalid client ID")
			}
			ids[id] = true
		}
		return func(c port.Description) bool { return ids[c.ID] }, refusal
	default:
		return nil, wire.ErrSyntax
	}
}
