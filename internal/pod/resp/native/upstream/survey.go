package upstream

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// lastDB is the last database of a default server, where the channel's one key is least in the way.
const lastDB = 15

// surveyor finds out what a server offers. It changes no data, and leaves its link as it was.
type surveyor struct {
	*Identity
	link *Link
	kind Kind
	// err is the first failure that is no refusal. All that was found is then void.
	err error
}

func (o *Options) survey(l *Link, who login) (*Identity, error) {
	s, channel := surveyor{Identity: &Identity{login: who}, link: l, kind: o.Kind}, o.Channel
	if err := s.describe(l, o.Kind); err != nil {
		return nil, err
	}
	s.listCommands()
	if s.err == nil {
		s.rights, s.err = readRights(l, who, s.Commands, channel, o.Kind)
	}
	if s.err == nil {
		s.chooseChannelDB()
		s.chooseTracking(channel)
		s.limitToRights()
		s.tryOptional(channel)
	}
	return s.Identity, s.err
}

// try returns the last command's reply, and whether none was refused.
func (s *surveyor) try(commands ...string) (last wire.Reply, offered bool) {
	for _, command := range commands {
		s.link.SendWords(strings.Fields(command)...)
	}
	s.link.Flush()
	offered = true
	for left := len(commands); left > 0 && s.err == nil; {
		if last, s.err = s.link.Receive(); last.Kind == '>' {
			continue
		}
		left--
		if isRefusal(last.Err()) {
			offered = false
		} else if last.Failed() {
			s.err = last.Err()
		}
	}
	return last, offered && s.err == nil
}

// tryIfAllowed keeps a denial out of the server's ACL log, where Redis can tell beforehand.
func (s *surveyor) tryIfAllowed(command string) (reply wire.Reply, offered bool) {
	if s.rights.denies(strings.Fields(command)...) {
		return reply, false
	}
	return s.try(command)
}

func (s *surveyor) note(met bool, lack Lack) {
	if met {
		lack.Loss, lack.Cure = "", ""
	}
	s.needs = append(s.needs, lack)
}

func (s *surveyor) noteForTracking(met bool, need, rules string) {
	s.noteForMemory(met, Lack{Need: need, Loss: keepsNothing, Cure: "allow " + strings.TrimSpace(rules)})
}

func (s *surveyor) noteForMemory(met bool, lack Lack) {
	lack.StopsMemory = true
	s.note(met, lack)
	if !met {
		s.Untracked = strings.TrimPrefix(s.Untracked+" and "+lack.Need, " and ")
	}
}

func (s *surveyor) listCommands() {
	table, _ := s.try("COMMAND")
	s.Commands = parseCommands(table.Items)
	s.LacksCommand = s.Commands["get"] == nil
	s.note(!s.LacksCommand, Lack{
		Need: "COMMAND", Loss: "the tier knows only the common commands, and refuses others", Cure: "allow +command",
	})
	if s.LacksCommand {
		s.Commands = builtinCommands()
	}
	if s.LacksCommand && !s.ExpiresFields() {
		s.Commands.ruleOutFieldExpiry()
	}
}

func (s *surveyor) chooseChannelDB() {
	if s.kind != Single {
		return
	}
	if _, offered := s.tryIfAllowed("SELECT " + strconv.Itoa(lastDB)); offered {
		s.ChannelDB = lastDB
		s.try("SELECT 0")
	}
}

func (s *surveyor) chooseTracking(channel string) {
	if s.kind == SlotlessMaster {
		s.Untracked = "a slot"
		return
	}
	// Nothing else shows that a read and an announcement come from one server.
	s.noteForTracking(!s.lacksInfo, "INFO", "+info")
	for _, need := range channelNeeds(channel, s.kind) {
		s.checkChannelNeed(need)
	}
	_, offered := s.try("HELLO 3", "HELLO 2")
	s.noteForMemory(offered, Lack{
		Need: "HELLO", Loss: keepsNothing + ", as are RESP3 and subscriptions", Cure: "offer HELLO 3",
	})
	if !offered {
		return
	}
	const off = "CLIENT TRACKING OFF"
	if offered = !s.rights.denies(strings.Fields(off)...); offered {
		_, offered = s.try("HELLO 3", "CLIENT TRACKING ON", off, "HELLO 2")
	}
	s.noteForTracking(offered, "CLIENT TRACKING", "+client|tracking")
}

func (s *surveyor) checkChannelNeed(n need) {
	var all, denied []string
	for _, command := range n.commands {
		all = append(all, command[0])
		if s.rights.denies(command...) {
			denied = append(denied, command[0])
		}
	}
	names := denied
	if len(denied) == 0 {
		names = all
	}
	names = slices.Compact(names)
	s.noteForTracking(len(denied) == 0, strings.TrimSuffix(strings.Join(names, ", ")+" on "+n.patterns, " on "),
		"+"+strings.ToLower(strings.Join(names, " +"))+" "+n.patterns)
}

func (s *surveyor) limitToRights() {
	s.ReadsAllKeys = slices.ContainsFunc(readsOf(anyKey), func(read []string) bool { return !s.rights.denies(read...) })
	for _, cmd := range s.Commands.all() {
		if isHarmful(cmd) && s.Guard == nil && !s.rights.denies(cmd.example("0")...) {
			s.Guard = newGuard(s.Commands)
		}
		// A selector may allow a read on some keys only, and a change to that would go unseen.
		if cmd.Keepable && s.ReadsAllKeys && !s.rights.hasRules && s.rights.denies(cmd.example(anyKey)...) {
			cmd.Keepable = false
		}
		cmd.Keepable = cmd.Keepable && s.Untracked == ""
	}
	if s.Untracked == "" && !s.ReadsAllKeys {
		s.note(s.rights.hasRules, Lack{Need: "ACL GETUSER", Loss: cannotReview, Cure: "allow +acl|getuser"})
	}
}

// showsNarrowing reports whether a review would see that the login has lost the right to a read.
func (id *Identity) showsNarrowing() bool { return id.rights.hasRules || id.ReadsAllKeys }

func (s *surveyor) tryOptional(channel string) {
	_, offered := s.tryIfAllowed("CLIENT INFO")
	s.LacksClientInfo = !offered
	s.note(offered, Lack{Need: "CLIENT INFO", Loss: "SELECT is refused inside MULTI", Cure: "allow +client|info"})
	s.Touches = s.Commands["touch"] != nil && !s.rights.denies("TOUCH", channel+"#")
	s.note(s.Touches, Lack{
		Need: "TOUCH", Loss: "Redis may evict the keys that memory answers as if they were unused", Cure: "allow +touch",
	})
	_, s.listsUsers = s.tryIfAllowed("ACL USERS")
}

// Lack is a command or a right that a tier can work without.
type Lack struct {
	Need string
	// Loss is what happens without it, and Cure what to change. They are empty for a need that is met.
	Loss, Cure  string
	StopsMemory bool
}

func (l Lack) String() string { return "without " + l.Need + ", " + l.Loss }

const (
	keepsNothing = "memory keeps nothing, every command goes to Redis, and leases and CLIENT TRACKING are refused"
	cannotReview = "memory is emptied every 3 seconds, because the pod cannot see which keys the login may read"
)

// Lacks returns what the tier works without, as far as Redis has answered.
func (s *Server) Lacks() []Lack {
	id := s.Known()
	if id == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(id.needs), func(l Lack) bool { return l.Loss == "" })
}

// Survey returns each need of a tier on a client's Redis, met or not. It changes nothing there.
func Survey(ctx context.Context, client *redis.Client, channel string, kind Kind) (needs []Lack, err error) {
	const replyLimit = 16 << 20
	s := New(Options{Client: client, ReplyLimit: replyLimit, Channel: channel, Kind: kind})
	l, err := s.connect(ctx, func(l *Link, who login) error {
		id, err := s.survey(l, who)
		if err == nil {
			needs = id.needs
		}
		return err
	})
	if err == nil {
		l.Break()
	}
	return needs, err
}
