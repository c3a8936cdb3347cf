package plugin

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/client"
)

var familyReasons = []struct {
	reason string
	held   bool
	why    string
}{
	{"pays", true, "their hits save Redis more than their loads and writes cost"},
	{"listed", true, "keys.only names them"},
	{"changes", false, "they change too often for their hits to pay"},
	{"readOnce", false, "their keys are seldom read twice"},
	{"scripts", false, "scripts that may write any key cost more than all hits save"},
	{"pays", false, "the pods have not yet been able to announce them"},
	{"listed", false, "the pods have not yet been able to announce them"},
}

// plainPattern has a fixed start, and nothing but stars that a pattern or YAML would read in its own way.
var plainPattern = regexp.MustCompile(`^[\w:./{}@#|-][\w:./{}@#|*-]*$`)

func explainFamilies(tier *v1alpha1.CacheTier, all *client.Insights) (suggestions []suggestion) {
	rules := cmp.Or(tier.Spec.Keys, &v1alpha1.Keys{})
	for _, group := range familyReasons {
		members := slices.DeleteFunc(slices.Clone(all.Families), func(f client.Family) bool {
			return f.Reason != group.reason || f.Held != group.held
		})
		if len(members) == 0 {
			continue
		}
		verb := map[bool]string{true: "holds", false: "does not hold"}[group.held]
		s := suggestion{Topic: "families", Text: fmt.Sprintf("Memory %s %s, because %s.", verb, named(members), group.why)}
		if group.reason == "changes" {
			s.Text += " The curve leaves them out, though with a larger maxSize they may pay."
		}
		switch patterns := exclusive(members, all.Families); {
		case len(patterns) == 0:
		case group.reason == "changes" || group.reason == "readOnce":
			s.Text += " The pods try them again from time to time. To rule that out:"
			s.YAML = "spec:\n  keys:\n    never: " + yamlList(slices.Concat(rules.Never, patterns)) + "\n"
		case group.reason == "scripts":
			s.Text += " To hold some of them whatever that costs, name those:"
			s.YAML = "spec:\n  keys:\n    only: " + yamlList(patterns) + "\n"
		}
		suggestions = append(suggestions, s)
	}
	if len(rules.Never) > 0 {
		suggestions = append(suggestions, suggestion{
			Topic: "families", Text: "Memory does not hold " + yamlList(rules.Never) + ", because keys.never names them.",
		})
	}
	return suggestions
}

func named(families []client.Family) string {
	var names []string
	for _, f := range families[:min(len(families), mostNamed)] {
		name := printable(f.Pattern)
		if f.Database != 0 {
			name += fmt.Sprintf(" (database %d)", f.Database)
		}
		names = append(names, name)
	}
	if more := len(families) - len(names); more > 0 {
		return fmt.Sprintf("%s and %d more families", strings.Join(names, ", "), more)
	}
	return strings.Join(names, ", ")
}

// exclusive returns the patterns of the first members, but for those that may also match a family that is held.
func exclusive(members, all []client.Family) (patterns []string) {
	for _, f := range members[:min(len(members), mostNamed)] {
		start, _, _ := strings.Cut(f.Pattern, "*")
		overlaps := func(other client.Family) bool { return other.Held && strings.HasPrefix(other.Pattern, start) }
		if plainPattern.MatchString(f.Pattern) && !slices.ContainsFunc(all, overlaps) &&
			!slices.Contains(patterns, f.Pattern) {
			patterns = append(patterns, f.Pattern)
		}
	}
	return patterns
}
