package plugin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	corev1 "k8s.io/api/core/v1"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// advice is what the command shows.
type advice struct {
	Tier string `json:"tier"`
	// Pods have answered, and Unanswered has why each other ready pod has not.
	Pods       []string          `json:"pods"`
	Unanswered map[string]string `json:"unanswered,omitempty"`
	client.Insights
	Advice []suggestion `json:"advice"`
}

// suggestion is a few sentences, and what to change if anything.
type suggestion struct {
	// Topic is size, parameter, cookie, unstored or families.
	Topic string `json:"topic"`
	Text  string `json:"text"`
	YAML  string `json:"yaml,omitempty"`
	// Command makes the change, and MaxSize is the size that it sets.
	Command string `json:"command,omitempty"`
	MaxSize int64  `json:"maxSize,omitempty"`
}

func (p *plugin) newAdvise() *cobra.Command {
	return &cobra.Command{
		Use: "advise TIER", Short: "Show the hit ratio that each size would have, and say what to change",
		Long: "Show the hit ratio that each size would have, and say what to change.\n\n" +
			"It joins what each pod has learnt of its recent traffic. It changes nothing.",
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			c, err := p.connect()
			if err != nil {
				return err
			}
			a, err := c.advise(command.Context(), args[0])
			if err != nil {
				return err
			}
			return show(p, command.OutOrStdout(), a, a.print)
		},
	}
}

func (c *cluster) advise(ctx context.Context, name string) (*advice, error) {
	tier, pods, binding, err := c.access(ctx, name)
	if err != nil {
		return nil, err
	}
	// During a rollout, the newest pod has the size that the tier is to have.
	slices.SortFunc(pods, func(a, b corev1.Pod) int { return b.CreationTimestamp.Compare(a.CreationTimestamp.Time) })
	ctx, cancel := context.WithTimeout(ctx, reportTimeout)
	defer cancel()
	answers, failures := make([]client.Insights, len(pods)), make([]error, len(pods))
	var asking sync.WaitGroup
	for i, pod := range pods {
		asking.Go(func() { answers[i], failures[i] = c.insights(ctx, pod.Name, binding) })
	}
	asking.Wait()
	a := &advice{Tier: name, Unanswered: map[string]string{}}
	var answered []client.Insights
	for i, pod := range pods {
		if failures[i] != nil {
			a.Unanswered[pod.Name] = failures[i].Error()
		} else {
			a.Pods, answered = append(a.Pods, pod.Name), append(answered, answers[i])
		}
	}
	if len(answered) == 0 {
		return nil, fmt.Errorf("no pod of tier %s has answered: %s: %w", name, pods[0].Name, failures[0])
	}
	a.Insights = join(answered)
	a.Advice = suggest(tier, &a.Insights)
	return a, nil
}

func (c *cluster) insights(ctx context.Context, pod string, binding *corev1.Secret) (client.Insights, error) {
	api, err := c.keyAPI(ctx, pod, binding)
	if err != nil {
		return client.Insights{}, err
	}
	insights, err := api.Insights(ctx)
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusNotFound {
		err = errors.New("it runs a release that has no insights")
	}
	return insights, err
}

func suggest(tier *v1alpha1.CacheTier, all *client.Insights) []suggestion {
	return append([]suggestion{}, slices.Concat(
		suggestSize(tier, all), suggestIgnoring(tier, all), explainUnstored(tier, all), explainFamilies(tier, all))...)
}

const (
	barWidth, lineWidth = 40, 100
	rowsShown           = 5
)

func (a *advice) print(w io.Writer) {
	for _, pod := range slices.Sorted(maps.Keys(a.Unanswered)) {
		fmt.Fprintf(w, "Pod %s is left out: %s\n\n", pod, printable(a.Unanswered[pod]))
	}
	a.printCurve(w)
	table(w, "HOTTEST\tREADS", a.HotKeys, func(k client.HotKey) string {
		return fmt.Sprintf("%s\t%d", printable(k.Key), k.Reads)
	})
	table(w, "PREFIX\tHITS\tMISSES\tWRITES", a.Prefixes, func(p client.Prefix) string {
		return fmt.Sprintf("%s\t%d\t%d\t%d", printable(p.Prefix), p.Hits, p.Misses, p.Writes)
	})
	for _, s := range a.Advice {
		fmt.Fprintf(w, "\n%s\n", wrap(s.Text))
		for _, block := range []string{s.YAML, s.Command} {
			if block != "" {
				fmt.Fprintf(w, "\n    %s\n", strings.ReplaceAll(strings.TrimSpace(block), "\n", "\n    "))
			}
		}
	}
}

func (a *advice) printCurve(w io.Writer) {
	if len(a.Sizes) == 0 {
		fmt.Fprintln(w, printable(a.Note))
		return
	}
	fmt.Fprintf(w, "MAXSIZE\tHITS IN MEMORY, OF %d READS\n", a.Reads)
	anyRough := false
	for _, size := range a.Sizes {
		filled, mark := int(math.Round(min(max(size.HitRatio, 0), 1)*barWidth)), ""
		if size.Rough {
			mark, anyRough = " ?", true
		}
		if size.MaxSize == a.MaxSize {
			mark += "  <- now"
		}
		fmt.Fprintf(w, "%s\t%s%s %5.1f%%%s\n", plan.Bytes(size.MaxSize),
			strings.Repeat("#", filled), strings.Repeat(".", barWidth-filled), 100*size.HitRatio, mark)
	}
	if anyRough {
		fmt.Fprintf(w, "\n%s\n", wrap("A figure with a ? is rough. With so few entries and such bursts of traffic, "+
			"a tier's hit ratio can differ by 10 points between runs."))
	}
}

func table[T any](w io.Writer, heading string, rows []T, line func(T) string) {
	if len(rows) > 0 {
		fmt.Fprintf(w, "\n%s\n", heading)
	}
	for _, row := range rows[:min(len(rows), rowsShown)] {
		fmt.Fprintln(w, line(row))
	}
}

func wrap(text string) string {
	var lines []string
	for word := range strings.SplitSeq(text, " ") {
		if last := len(lines) - 1; last >= 0 && len(lines[last])+len(word) < lineWidth {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return strings.Join(lines, "\n")
}
