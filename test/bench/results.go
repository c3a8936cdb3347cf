package main

import (
	"fmt"
	"math"
	"regexp"
)

// comparison is judged on its first unit. We are its first contender.
type comparison struct {
	title string
	units []string
	// lowerIsBetter turns the ratio round, so that more is always better for us.
	lowerIsBetter bool
	target        float64
}

func (c comparison) ratio(ours, theirs float64) float64 {
	if c.lowerIsBetter {
		return theirs / ours
	}
	return ours / theirs
}

type results struct {
	// titles are those of the comparisons to run.
	titles *regexp.Regexp
}

func (r *results) compare(c comparison, contenders ...contender) {
	r.judge(c, contenders, len(contenders))
}

// compareWith has one peer for the target, and shows the others beside it.
func (r *results) compareWith(c comparison, ours, peer contender, others ...contender) {
	r.judge(c, append([]contender{ours, peer}, others...), 2)
}

func (r *results) judge(c comparison, contenders []contender, judged int) {
	if !r.titles.MatchString(c.title) {
		return
	}
	figures := table(c.title, c.units, contenders)
	closest, peer := math.Inf(1), ""
	for i := 1; i < judged; i++ {
		if value := c.ratio(figures[0][0], figures[i][0]); value < closest {
			closest, peer = value, contenders[i].name
		}
	}
	fmt.Printf("\n%.2fx %s; the target is %.2fx: %s\n", closest, peer, c.target,
		map[bool]string{true: "met", false: "missed"}[closest >= c.target])
}
