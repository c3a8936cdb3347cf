package main

import (
	"bytes"
	"fmt"
	"html"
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

type ratio struct {
	comparison
	value float64
	peer  string
}

type results struct {
	// titles are those of the comparisons to run.
	titles *regexp.Regexp
	ratios []ratio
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
	closest := ratio{comparison: c}
	for i := 1; i < judged; i++ {
		if value := c.ratio(figures[0][0], figures[i][0]); closest.peer == "" || value < closest.value {
			closest.value, closest.peer = value, contenders[i].name
		}
	}
	r.ratios = append(r.ratios, closest)
	fmt.Printf("\n%.2fx %s; the target is %.2fx: %s\n", closest.value, closest.peer, c.target,
		map[bool]string{true: "met", false: "missed"}[closest.value >= c.target])
}

func (r *results) svg() []byte {
	const left, scale, rowHeight, longest = 330, 180.0, 28, 2.2
	var b bytes.Buffer
	height := len(r.ratios)*rowHeight + 50
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="900" height="%d" `+
		`font-family="sans-serif" font-size="13">`+"\n", height)
	fmt.Fprintln(&b, `<rect width="100%" height="100%" fill="white"/>`)
	fmt.Fprintln(&b, `<text x="10" y="22" font-weight="bold">`+
		`cachetier against the best peer. Longer is better; the black mark is the target.</text>`)
	for i, row := range r.ratios {
		y, length := 40+i*rowHeight, min(row.value, longest)*scale
		colour := map[bool]string{true: "#3b8f5a", false: "#d98032"}[row.value >= row.target]
		fmt.Fprintf(&b, `<text x="%d" y="%d" text-anchor="end">%s</text>`, left-10, y+14, html.EscapeString(row.title))
		fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%.0f" height="20" fill="%s"/>`, left, y, length, colour)
		fmt.Fprintf(&b, `<rect x="%.0f" y="%d" width="2" height="24"/>`, left+row.target*scale, y-2)
		fmt.Fprintf(&b, `<text x="%.0f" y="%d">%.2fx %s</text>`+"\n",
			left+max(length, row.target*scale)+8, y+14, row.value, html.EscapeString(row.peer))
	}
	return append(b.Bytes(), "</svg>\n"...)
}
