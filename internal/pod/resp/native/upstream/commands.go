package upstream

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/internal/pod/resp/wire"
)

// Commands is Redis's reply to COMMAND, by lower-case name.
type Commands map[string]*Command

// Command is what the pod must know of one.
type Command struct {
	// Name of a subcommand is like "config|get".
	Name  string
	Arity int
	// Refusal, unless empty, is why no client may run it.
	Refusal string

	// Writes is set if it may change a key, and Mutates if it may change anything that other clients see.
	Writes, Mutates bool
	ReadsKeys       bool
	RunsScript      bool
	Blocks          bool
	// AwaitsWrites is set if it blocks until its connection's last write is on replicas or on disk.
	AwaitsWrites bool
	// Keepable is set if its reply depends on its keys alone, and Redis announces each change to it.
	Keepable bool
	// FieldsExpire is set if its key may be a hash whose fields have lifetimes of their own.
	FieldsExpire bool
	// WritesElsewhere is set if it may change keys that Keys does not return, and CrossesDatabases if in another database.
	WritesElsewhere, CrossesDatabases bool
	// Slow is set if it may keep a healthy Redis busy for seconds.
	Slow bool

	scriptable, dangerous, brief, plain bool
	keySpecs                            []keySpec
	subcommands                         Commands
}

const notData = "the token gives the data, and not the server"

// refusals are by the name of a command or container, beside those that Redis itself calls admin.
var refusals = map[string]string{
	"acl": notData, "cluster": notData, "module": notData, "latency": notData, "slowlog": notData, "migrate": notData,
	"restore-asking": notData, "script|debug": notData, "memory|purge": notData, "memory|malloc-stats": notData,
	"swapdb": "Redis does not announce the keys that it changes",
}

// harmless are admin commands that tools ask, and that say no more than INFO does. CONFIG GET is filtered.
var harmless = []string{"config|get", "role", "module|list"}

// dataCategories leave out the types of modules, which need not announce their changes.
var dataCategories = []string{
	"@string", "@hash", "@list", "@set", "@sortedset", "@bitmap", "@hyperloglog", "@geo", "@stream", "@keyspace",
}

// neverKept depend on the time, or have an effect, though not every server says so.
var neverKept = []string{"touch", "httl", "hpttl", "hexpiretime", "hpexpiretime"}

func parseCommands(entries []wire.Reply) Commands {
	table := parseEntries(entries)
	if cmp.Or(table["hpttl"], table["hexpire"], table["hpexpire"], table["hsetex"]) == nil {
		table.ruleOutFieldExpiry()
	}
	return table
}

func (t Commands) ruleOutFieldExpiry() {
	for _, cmd := range t {
		cmd.FieldsExpire = false
	}
}

func parseEntries(entries []wire.Reply) Commands {
	const fields = 10
	table := Commands{}
	for _, entry := range entries {
		if len(entry.Items) >= fields {
			cmd := parseCommand(entry.Items)
			table[cmd.Name[strings.IndexByte(cmd.Name, '|')+1:]] = cmd
		}
	}
	return table
}

func parseCommand(entry []wire.Reply) *Command {
	var traits []string // flags, ACL categories and tips
	for _, trait := range slices.Concat(entry[2].Items, entry[6].Items, entry[7].Items) {
		traits = append(traits, strings.ToLower(string(trait.Text)))
	}
	var specs []keySpec
	for _, spec := range entry[8].Items {
		if parsed, known := parseKeySpec(spec); known {
			specs = append(specs, parsed)
		}
	}
	name := strings.ToLower(string(entry[0].Text))
	cmd := newCommand(name, int(entry[1].Number), traits, specs, parseEntries(entry[9].Items))
	if len(specs) < len(entry[8].Items) {
		cmd.Keepable, cmd.WritesElsewhere = false, true
	}
	return cmd
}

func newCommand(name string, arity int, traits []string, specs []keySpec, subcommands Commands) *Command {
	has := func(trait string) bool { return slices.Contains(traits, trait) }
	container, _, isSubcommand := strings.Cut(name, "|")
	cmd := &Command{
		Name: name, Arity: arity, Refusal: cmp.Or(refusals[name], refusals[container]),
		RunsScript: has("@scripting") && !isSubcommand && len(subcommands) == 0,
		Blocks:     has("@blocking"), FieldsExpire: has("@hash"),
		scriptable: !has("noscript"), dangerous: has("@dangerous"),
		brief:    slices.Contains(briefCommands, name) || slices.Contains(briefReads, name),
		keySpecs: specs, subcommands: subcommands,
	}
	cmd.AwaitsWrites = name == "wait" || name == "waitaof"
	cmd.Blocks = cmd.Blocks || cmd.AwaitsWrites
	if slices.Contains(harmless, name) {
		cmd.Refusal = ""
	} else if has("admin") || has("@admin") {
		cmd.Refusal = notData
	}
	cmd.plain, cmd.Slow = slices.Contains(plainReads, name), has("@slow") && !cmd.brief || cmd.RunsScript
	cmd.WritesElsewhere = len(specs) == 0 || cmd.RunsScript || !cmd.brief && !slices.ContainsFunc(dataCategories, has)
	cmd.CrossesDatabases = slices.Contains([]string{"move", "copy", "flushall"}, name)
	cmd.Writes = has("write") && container != "function" || cmd.RunsScript && !strings.HasSuffix(name, "_ro")
	cmd.Mutates = cmd.Writes || has("write") || name == "publish" || name == "spublish" ||
		slices.Contains([]string{"script|flush", "script|kill", "function|kill"}, name)
	cmd.ReadsKeys = has("readonly") && len(cmd.keySpecs) > 0
	cmd.Keepable = cmd.ReadsKeys && !isSubcommand && !cmd.Blocks && !slices.Contains(neverKept, name) &&
		!has("nondeterministic_output") && slices.ContainsFunc(dataCategories, has)
	return cmd
}

// Find returns the command or subcommand that args name, or nil. It returns a container if only that is known.
func (t Commands) Find(args [][]byte) *Command {
	cmd := wire.Lookup(t, args[0])
	if cmd != nil && len(args) > 1 && len(cmd.subcommands) > 0 {
		return cmp.Or(wire.Lookup(cmd.subcommands, args[1]), cmd)
	}
	return cmd
}

// LacksSubcommand reports whether Find has returned a container for a subcommand that it does not have.
func (c *Command) LacksSubcommand(args [][]byte) bool { return len(args) > 1 && len(c.subcommands) > 0 }

// all returns the commands in the order of their names, each container before its subcommands.
func (t Commands) all() (all []*Command) {
	for _, name := range slices.Sorted(maps.Keys(t)) {
		all = append(append(all, t[name]), t[name].subcommands.all()...)
	}
	return all
}

// example returns the shortest use of the command, with one word for every key and argument.
func (c *Command) example(word string) []string {
	words := strings.Split(c.Name, "|")
	words = append(words, slices.Repeat([]string{word}, max(max(c.Arity, -c.Arity)-len(words), 0))...)
	for _, s := range c.keySpecs {
		if at := s.index + s.countAt; s.counted && at < len(words) {
			words[at] = "1"
		}
	}
	return words
}

// keySpec is Redis's way to find keys among arguments: where to begin, and how to go on.
type keySpec struct {
	// The search begins at index, or after keyword if that comes from index on.
	index   int
	keyword string
	// With counted, the number of keys is at countAt and the first at first. Otherwise last and share apply.
	counted                           bool
	countAt, first, step, last, share int
}

func field(pairs wire.Reply, name string) wire.Reply {
	for pair := range slices.Chunk(pairs.Items, 2) {
		if len(pair) == 2 && string(pair[0].Text) == name {
			return pair[1]
		}
	}
	return wire.Reply{}
}

func parseKeySpec(spec wire.Reply) (s keySpec, known bool) {
	begin, find := field(spec, "begin_search"), field(spec, "find_keys")
	number := func(part wire.Reply, name string) int { return int(field(field(part, "spec"), name).Number) }
	s = keySpec{
		index: max(number(begin, "index"), number(begin, "startfrom")), counted: string(field(find, "type").Text) == "keynum",
		keyword: strings.ToLower(string(field(field(begin, "spec"), "keyword").Text)),
		countAt: number(find, "keynumidx"), first: number(find, "firstkey"),
		step: number(find, "keystep"), last: number(find, "lastkey"), share: max(number(find, "limit"), 1),
	}
	return s, s.index > 0 && s.step > 0
}

// Keys appends the keys among args, as far as Redis has described them.
func (c *Command) Keys(keys, args [][]byte) [][]byte {
	for _, s := range c.keySpecs {
		first, last := s.span(args)
		for i := first; i <= last && i < len(args); i += s.step {
			keys = append(keys, args[i])
		}
	}
	return keys
}

func (s *keySpec) span(args [][]byte) (first, last int) {
	first = s.index
	if s.keyword != "" {
		for first < len(args) && !wire.Is(args[first], s.keyword) {
			first++
		}
		first++
	}
	switch {
	case first+s.countAt >= len(args):
		return 0, -1
	case s.counted:
		count, _ := wire.Integer(args[first+s.countAt])
		return first + s.first, first + s.first + (int(min(max(count, 0), int64(len(args))))-1)*s.step
	case s.last >= 0:
		return first, first + s.last
	default:
		return first, first + (len(args)-first)/s.share + s.last
	}
}
