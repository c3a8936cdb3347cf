package plugin

import (
	"fmt"
	"slices"

	"github.com/cachetier/cachetier/api/v1alpha1"
	"github.com/cachetier/cachetier/client"
	"github.com/cachetier/cachetier/internal/tier/plan"
)

// The API's bounds on maxSize.
const leastMaxSize, mostMaxSize = 16 << 10, 1 << 40

// worthDoubling is the gain for which memory should double: 2 points, or where misses are few a quarter of them.
func worthDoubling(from client.Size) float64 { return min(max((1-from.HitRatio)/4, 0.005), 0.02) }

// bestSize shrinks only for a loss that is sure, and well below what it would grow for, so that following it does
// not swing.
func bestSize(sizes []client.Size, now int) int {
	best := now
	for i := now + 1; i < len(sizes) && sizes[i].MaxSize <= mostMaxSize; i++ {
		if sizes[i].HitRatio-sizes[best].HitRatio >= float64(i-best)*worthDoubling(sizes[best]) {
			best = i
		}
	}
	if best > now {
		return best
	}
	for best > 0 && sizes[best-1].MaxSize >= leastMaxSize && !sizes[best-1].Rough &&
		sizes[now].HitRatio-sizes[best-1].HitRatio < worthDoubling(sizes[now])/2 {
		best--
	}
	return best
}

func suggestSize(tier *v1alpha1.CacheTier, all *client.Insights) []suggestion {
	now := slices.IndexFunc(all.Sizes, func(s client.Size) bool { return s.MaxSize == all.MaxSize })
	if now < 0 {
		return nil
	}
	best := bestSize(all.Sizes, now)
	from, to := all.Sizes[now], all.Sizes[best]
	s, current := suggestion{Topic: "size"}, plan.Bytes(from.MaxSize)
	effect := fmt.Sprintf("With %s, memory would answer %.1f%% of the reads, where it answers %.1f%% with %s.",
		plan.Bytes(to.MaxSize), 100*to.HitRatio, 100*from.HitRatio, current)
	switch {
	case best > now:
		s.Text = "A larger maxSize would pay. " + effect
		if best == len(all.Sizes)-1 {
			s.Text += " Still more may pay, so ask again afterwards."
		}
		if _, limited := tier.Spec.Resources.Limits["memory"]; limited {
			s.Text += " Raise resources.limits.memory with it."
		}
	case !all.Settled:
		s.Text = fmt.Sprintf("Keep maxSize at %s for now. Memory is still filling, so it is too early to tell more.", current)
		return []suggestion{s}
	case best < now:
		s.Text = "Memory is wasted on this traffic. " + effect + " Ask at a busy time before you lower it."
	default:
		s.Text = fmt.Sprintf("A maxSize of %s is right for this traffic: more would gain little, and less could lose hits.",
			current)
		return []suggestion{s}
	}
	s.setSize(tier, to.MaxSize)
	return []suggestion{s}
}

// setSize takes a tier from the API server, whose name and namespace are safe in a shell.
func (s *suggestion) setSize(tier *v1alpha1.CacheTier, bytes int64) {
	s.MaxSize = bytes
	size, patch := plan.Bytes(bytes), fmt.Sprintf("kubectl patch cache %s -n %s", tier.Name, tier.Namespace)
	switch levels := tier.Spec.Levels; {
	case len(levels) == 0:
		s.YAML = fmt.Sprintf("spec:\n  memory:\n    maxSize: %s\n", size)
		s.Command = fmt.Sprintf(`%s --type merge -p '{"spec":{"memory":{"maxSize":%q}}}'`, patch, size)
	case levels[0].TierRef != nil:
		s.Text += fmt.Sprintf(" The first level comes from tier %s, so change it there.", levels[0].TierRef.Name)
		s.YAML = fmt.Sprintf("memory:\n  maxSize: %s\n", size)
	default:
		s.YAML = fmt.Sprintf("spec:\n  levels:\n    - memory:\n        maxSize: %s\n", size) +
			"    # and the other levels as they are\n"
		s.Command = fmt.Sprintf(`%s --type json -p '[{"op":"add","path":"/spec/levels/0/memory/maxSize","value":%q}]'`,
			patch, size)
	}
}
