package report

import (
	"fmt"
	"math"
)

// The colors are Okabe and Ito's, which the color-blind can tell apart.
var (
	tunnelColors    = []string{"#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7b3294"}
	referenceColors = []string{"#d55e00", "#555555", "#8c6d31", "#000000"}
)

func (v view) color(run int) string {
	earlier := 0
	for _, r := range v.runs[:run] {
		if r.Tunnel == v.runs[run].Tunnel {
			earlier++
		}
	}
	if v.runs[run].Tunnel {
		return tunnelColors[earlier%len(tunnelColors)]
	}
	return referenceColors[earlier%len(referenceColors)]
}

const scatterWidth, scatterHeight = 520.0, 400.0

// scatters returns the chart of the Sprout paper's figure 7 and, before it if
// a call ran beside a transfer, the same chart of what those two got.
func (v view) scatters() []*chart {
	paper := v.scatter("Throughput against self-inflicted delay", selfInflicted, throughput)
	if v.has(callDelay) && v.has(bulk) {
		return []*chart{v.scatter("Bulk transfer against the call's delay", callDelay, bulk), paper}
	}
	return []*chart{paper}
}

// scatter draws delay falling to the right, as the paper does, so that the best corner is the top right.
func (v view) scatter(title string, delay, rate metric) *chart {
	least, most, fastest := math.Inf(1), 0.0, 0.0
	for _, f := range v.figures {
		least, most, fastest = min(least, delay.of(f)), max(most, delay.of(f)), max(fastest, rate.of(f))
	}
	const headroom = 1.1
	x := delayAxis(delay.name+" (ms)", least/headroom, most*headroom)
	x.reversed = true
	c := newChart(title, scatterWidth, scatterHeight, x, linearAxis(rate.name+" (Mbit/s)", fastest*headroom))
	c.write(c.x.from, marginTop-8, "start", faintInk, "● through the tunnel, ○ without it")
	c.write(c.x.to, marginTop-8, "end", faintInk, "better ↗")

	var taken []box
	for i, f := range v.figures {
		d := dot{X: c.x.pixel(delay.of(f)), Y: c.y.pixel(rate.of(f)), Stroke: v.color(i), Fill: "white"}
		if v.runs[i].Tunnel {
			d.Fill = d.Stroke
		}
		d.Tip = fmt.Sprintf("%s: %s Mbit/s, %s ms", v.runs[i].Scheme, rate.format(f), delay.format(f))
		c.Dots = append(c.Dots, d)
		taken = append(taken, box{d.X - dotRadius, d.Y - dotRadius, 2 * dotRadius, 2 * dotRadius})
	}
	for i, d := range c.Dots {
		taken = append(taken, c.name(d, v.runs[i].Scheme, taken))
	}
	return c
}

const dotRadius = 6.0

type box struct{ x, y, width, height float64 }

func (b box) overlap(o box) float64 {
	across := min(b.x+b.width, o.x+o.width) - max(b.x, o.x)
	down := min(b.y+b.height, o.y+o.height) - max(b.y, o.y)
	return max(across, 0) * max(down, 0)
}

// name writes a dot's name in the nearest place that is free, with a line to it if that is far.
func (c *chart) name(d dot, text string, taken []box) box {
	const maxRows = 8
	width := textWidth(text)
	area := box{c.x.from, c.y.to, c.x.to - c.x.from, c.y.from - c.y.to}
	var best box
	var bestRow int
	var bestOnRight bool
	bestCost := math.Inf(1)
	for row := -maxRows; row <= maxRows; row++ {
		for _, onRight := range []bool{true, false} {
			b := box{d.X + dotRadius + 3, d.Y + (float64(row)-0.5)*lineHeight, width, lineHeight}
			if !onRight {
				b.x = d.X - dotRadius - 3 - width
			}
			cost := math.Abs(float64(row)) + b.width*b.height - b.overlap(area)
			for _, other := range taken {
				cost += b.overlap(other)
			}
			if cost < bestCost-0.01 {
				best, bestRow, bestOnRight, bestCost = b, row, onRight, cost
			}
		}
	}
	x, anchor := math.Round(best.x), "start"
	if !bestOnRight {
		x, anchor = math.Round(best.x+width), "end"
	}
	middle := math.Round(best.y + lineHeight/2)
	c.write(x, middle+4, anchor, d.Stroke, text)
	if bestRow != 0 {
		c.Paths = append(c.Paths, path{Data: fmt.Sprintf("M%g %gL%g %g", d.X, d.Y, x, middle), Stroke: d.Stroke, Fill: "none", Width: 0.7})
	}
	return best
}
