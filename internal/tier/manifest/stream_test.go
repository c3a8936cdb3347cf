package manifest_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cachetier/cachetier/internal/tier/manifest"
	"github.com/cachetier/cachetier/test/testenv"
)

func tierNamed(name string) string {
	return "apiVersion: cachetier.dev/v1alpha1\nkind: CacheTier\nmetadata:\n  name: " + name + "\nspec:\n  type: Memory\n"
}

func read(text string) (*manifest.Set, error) {
	return manifest.Read([]string{"-"}, strings.NewReader(text))
}

func TestNoDocumentIsLost(t *testing.T) {
	a, b := tierNamed("a"), tierNamed("b")
	both := a + "---\n" + b
	flow := strings.TrimSuffix(testenv.Tier("b", "type: Memory"), "\n---\n")
	for name, text := range map[string]string{
		"CR":                          strings.ReplaceAll(both, "\n", "\r"),
		"CR, with a first separator":  strings.ReplaceAll("---\n"+both, "\n", "\r"),
		"CR in one of two files":      strings.ReplaceAll(a, "\n", "\r") + "---\n" + b,
		"CR CR LF":                    strings.ReplaceAll(both, "\n", "\r\r\n"),
		"NEL":                         strings.ReplaceAll(both, "\n", "\u0085"),
		"line separators":             strings.ReplaceAll(both, "\n", "\u2028"),
		"an end marker":               a + "...\n---\n" + b + "...\n",
		"joined files with marks":     "\ufeff---\n" + a + "\ufeff---\n" + b,
		"a mark after a separator":    a + "---\n\ufeff" + b,
		"a last line of 4,096 bytes":  a + "---\n" + fmt.Sprintf("%-4096s", flow),
		"a merge that is overridden":  a + "  memory: {<<: {maxSize: 2Mi}, maxSize: 4Mi}\n---\n" + b,
		"one label twice":             strings.Replace(both, "name: a", "name: a\n  labels: {x: z, x: z}", 1),
		"a key twice in another kind": both + "---\n{apiVersion: v1, kind: ConfigMap, data: {x: a, x: b}}\n",
	} {
		set, err := read(text)
		if err != nil || len(set.Tiers) != 2 || set.Tiers[0].Name != "a" || set.Tiers[1].Name != "b" {
			t.Errorf("%s: %d tiers, %v", name, len(set.Tiers), err)
		}
	}
}

func TestWhatCannotBeReadWholeIsRefused(t *testing.T) {
	a, b := tierNamed("a"), tierNamed("b")
	flow := strings.TrimSuffix(testenv.Tier("a", "type: Memory"), "---\n")
	indented := "  " + strings.ReplaceAll(a, "\n", "\n  ") + "\n"
	twice := strings.Replace(asJSON, `"prefix"`, `"prefix": "p", "prefix"`, 1)
	for name, c := range map[string]struct{ text, want string }{
		"no separator":                   {a + b, "metadata is given twice"},
		"no separator, after another":    {a + "apiVersion: v1\nkind: ConfigMap\n", "---"},
		"no separator in flow style":     {flow + flow, "document 2"},
		"no separator after an end":      {a + "...\n" + b, "document 2"},
		"no separator after an indent":   {indented + b, "document 2"},
		"a JSON stream that is cut off":  {other + "\n" + asJSON[:60], "document 2"},
		"a field twice":                  {a + "  ttl: 1m\n  ttl: 2m\n", "spec.ttl is given twice"},
		"a field twice in JSON":          {twice, "spec.redis.prefix is given twice"},
		"a code page":                    {strings.Replace(asYAML, "é", "\xe9", 1), "line 8 is not UTF-8"},
		"a code page in JSON":            {strings.Replace(asJSON, "é", "\xe9", 1), "line 1 is not UTF-8"},
		"a code page after a UTF-8 mark": {"\ufeff" + strings.Replace(asJSON, "é", "\xe9", 1), "line 1 is not UTF-8"},
	} {
		if _, err := read(c.text); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}
