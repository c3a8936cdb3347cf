package families

import "strings"

// Reason is why a family is held, or is not.
type Reason string

// The reasons.
const (
	// Pays and Listed are those of a family that the pod wants to hold.
	Pays   Reason = "pays"
	Listed Reason = "listed"
	// Changes is a family whose loads and barriers cost more than its hits save.
	Changes Reason = "changes"
	// ReadOnce is one whose keys are seldom read again.
	ReadOnce Reason = "readOnce"
	// Scripts is every family, while writes that do not name their keys cost more than all hits save.
	Scripts Reason = "scripts"
)

// Description is a family as it is shown to people.
type Description struct {
	// Pattern is its first key, with a star for each variable part.
	Pattern  string
	Database int
	Held     bool
	Reason   Reason
}

// Describe returns the families in no order.
func (t *Table) Describe() (all []Description) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for db, branch := range t.tree.root.Words {
		branch.each(0, func(n *node, _ int) {
			if f := n.family; f != nil {
				all = append(all, Description{f.pattern, int(db), f.Held(), t.reasonOf(f)})
			}
		})
	}
	return all
}

func (t *Table) reasonOf(f *Family) Reason {
	switch {
	case len(t.rules.Only) > 0:
		return Listed
	case !f.account.pays() && f.unrewarded.Load() >= coldReads:
		return ReadOnce
	case !f.account.pays():
		return Changes
	case !t.all.pays():
		return Scripts
	default:
		return Pays
	}
}

// patternOf stars each run of letters and digits that ends in a variable part, with the runs that are joined to it.
func patternOf(key string) string {
	const longest = 48
	pattern := ""
	for key != "" && len(pattern) < longest {
		end := 1
		for end < len(key) && classes[key[0]] != 0 && classes[key[end]] != 0 {
			end++
		}
		s, stem := shapeOf(0, key[:end]), strings.TrimRight(pattern, "-_+")
		isVariable := s.count > 1 && s.words[s.count-1] == variable
		switch afterStar := strings.HasSuffix(stem, "*"); {
		case afterStar && s.count > 1 && (isVariable || strings.Trim(key[:end], "abcdefABCDEF") == ""):
			pattern = stem
		case isVariable:
			pattern += "*"
		default:
			pattern += key[:end]
		}
		key = key[end:]
	}
	if key != "" {
		return strings.TrimSuffix(pattern, "*") + "*"
	}
	return pattern
}
