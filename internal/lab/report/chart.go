package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// The room around a chart's plotting area, and the size of its text, in pixels.
const (
	marginLeft, marginRight = 52.0, 14.0
	marginTop, marginBottom = 42.0, 38.0
	charWidth, lineHeight   = 6.6, 13.0
)

const ink, faintInk, gridColor = "#222", "#666", "#e4e4e4"

// A chart is a drawing, ready for the template.
type chart struct {
	Title         string
	X, Y          float64 // within a larger picture
	Width, Height float64
	Paths         []path
	Dots          []dot
	Labels        []label

	x, y      axis
	legendEnd float64
}

type path struct {
	Data, Stroke, Fill string
	Width              float64
}

type dot struct {
	X, Y              float64
	Stroke, Fill, Tip string
}

type label struct {
	X, Y                float64
	Text, Anchor, Color string
	Upright             bool
}

// An axis maps values to pixels.
type axis struct {
	title       string
	low, high   float64
	ticks       []float64
	logarithmic bool
	// reversed puts the lowest value at the far end.
	reversed bool
	from, to float64
}

// linearAxis runs from 0 to a round number that is at least most.
func linearAxis(title string, most float64) axis {
	const maxTicks = 6
	most = max(most, 0.001)
	power := math.Pow(10, math.Floor(math.Log10(most/maxTicks)))
	step := power
	for _, multiple := range []float64{1, 2, 5, 10} {
		if step = multiple * power; most/step <= maxTicks {
			break
		}
	}
	a := axis{title: title, high: math.Ceil(most/step) * step}
	for i := range int(math.Ceil(most/step)) + 1 {
		a.ticks = append(a.ticks, float64(i)*step)
	}
	return a
}

// delayAxis is logarithmic and starts no lower than 1 ms.
func delayAxis(title string, least, most float64) axis {
	least = max(least, 1)
	most = max(most, 2*least)
	multiples := []float64{1, 2, 5}
	if most/least > 100 {
		multiples = []float64{1, 3}
	}
	a := axis{title: title, logarithmic: true}
	for decade := 1.0; a.high < most; decade *= 10 {
		for _, multiple := range multiples {
			if a.high >= most {
				break
			}
			if a.high = multiple * decade; a.high <= least {
				a.low, a.ticks = a.high, nil
			}
			a.ticks = append(a.ticks, a.high)
		}
	}
	return a
}

// pixel pins values that are off the axis to its ends.
func (a *axis) pixel(value float64) float64 {
	value = min(max(value, a.low), a.high)
	share := (value - a.low) / (a.high - a.low)
	if a.logarithmic {
		share = math.Log(value/a.low) / math.Log(a.high/a.low)
	}
	if a.reversed {
		share = 1 - share
	}
	return math.Round((a.from+share*(a.to-a.from))*10) / 10
}

func newChart(title string, width, height float64, x, y axis) *chart {
	x.from, x.to = marginLeft, width-marginRight
	y.from, y.to = height-marginBottom, marginTop
	c := &chart{Title: title, Width: width, Height: height, x: x, y: y, legendEnd: x.from}
	var grid strings.Builder
	for _, tick := range x.ticks {
		if tick <= x.high {
			fmt.Fprintf(&grid, "M%g %gV%g", x.pixel(tick), y.from, y.to)
			c.write(x.pixel(tick), y.from+lineHeight+2, "middle", faintInk, tickText(tick))
		}
	}
	for _, tick := range y.ticks {
		fmt.Fprintf(&grid, "M%g %gH%g", x.from, y.pixel(tick), x.to)
		c.write(x.from-5, y.pixel(tick)+4, "end", faintInk, tickText(tick))
	}
	c.Paths = append(c.Paths, path{Data: grid.String(), Stroke: gridColor, Fill: "none", Width: 1})
	c.write((x.from+x.to)/2, height-6, "middle", ink, x.title)
	c.Labels = append(c.Labels, label{X: lineHeight - 1, Y: (y.from + y.to) / 2, Anchor: "middle", Color: ink, Text: y.title, Upright: true})
	return c
}

func tickText(value float64) string {
	if value >= 10_000 {
		return strconv.FormatFloat(value/1000, 'g', 6, 64) + "k"
	}
	return strconv.FormatFloat(value, 'g', 6, 64)
}

func (c *chart) write(x, y float64, anchor, color, text string) {
	c.Labels = append(c.Labels, label{X: x, Y: y, Anchor: anchor, Color: color, Text: text})
}

func (c *chart) legend(color, name string) {
	const swatch, gap, y = 14.0, 5.0, marginTop - 12
	c.Paths = append(c.Paths, path{Data: fmt.Sprintf("M%.1f %gh%g", c.legendEnd, y, swatch), Stroke: color, Fill: "none", Width: 3})
	c.write(c.legendEnd+swatch+gap, y+4, "start", ink, name)
	c.legendEnd = math.Round(c.legendEnd + swatch + 3*gap + textWidth(name))
}

func textWidth(text string) float64 { return charWidth * float64(len([]rune(text))) }

// outline joins the values of a series, each at the middle of its step.
func (c *chart) outline(values []float64, stepSeconds float64) string {
	var b strings.Builder
	for i, v := range values {
		fmt.Fprintf(&b, "%g %g ", c.x.pixel((float64(i)+0.5)*stepSeconds), c.y.pixel(v))
	}
	return b.String()
}

func (c *chart) line(name, color string, values []float64, stepSeconds float64) {
	if len(values) > 0 {
		c.Paths = append(c.Paths, path{Data: "M" + c.outline(values, stepSeconds), Stroke: color, Fill: "none", Width: 1.3})
		c.legend(color, name)
	}
}

func (c *chart) area(name, color string, values []float64, stepSeconds float64) {
	data := fmt.Sprintf("M%g %g %sV%gZ", c.x.from, c.y.from, c.outline(values, stepSeconds), c.y.from)
	c.Paths = append(c.Paths, path{Data: data, Stroke: "none", Fill: color})
	c.legend(color, name)
}
