package bench

import (
	"encoding/xml"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A plot is one or two panels side by side, below a heading and the legend. Lengths are in pixels.
const (
	panelWidth, panelHeight = 480, 360
	areaLeft, areaRight     = 70, 30
	areaTop, areaBottom     = 40, 70
	areaWidth               = panelWidth - areaLeft - areaRight
	areaHeight              = panelHeight - areaTop - areaBottom
	inset                   = 20 // keeps the first and last points off the frame
	legendRow               = 20
	labelRoom               = 52 // between two labels of the x axis
)

// colours stay apart for the colour-blind, and dashes without colour at all.
var (
	colours = [maxExports]string{"#0072b2", "#d55e00", "#009e73", "#cc79a7"}
	dashes  = [maxExports]string{"none", "7 4", "2 3", "9 3 2 3"}
)

type canvas struct{ strings.Builder }

func (c *canvas) add(format string, args ...any) { fmt.Fprintf(c, format+"\n", args...) }

func (c *canvas) text(x, y float64, attributes, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" %s>`, x, y, attributes)
	_ = xml.EscapeText(c, []byte(text)) // a Builder takes everything
	c.add("</text>")
}

func (c *canvas) line(x1, y1, x2, y2 float64, attributes string) {
	c.add(`<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`, x1, y1, x2, y2, attributes)
}

func stroke(series int) string {
	return fmt.Sprintf(`stroke="%s" stroke-width="2" stroke-dasharray="%s"`, colours[series], dashes[series])
}

const centred = `text-anchor="middle"`

// panel draws elapsed time, on a logarithmic scale, against something else.
type panel struct {
	title, axis, note string
	results           []Result
	// place returns where a result lies on the x axis, in any unit, and its label there.
	place func(Result) (float64, string)
	// mark, if set, is a place to draw a vertical line.
	mark *float64
}

// scale maps the range of some values to the range from and to.
func scale(values []float64, from, to float64) func(float64) float64 {
	low, high := slices.Min(values), slices.Max(values)
	return func(v float64) float64 {
		if low == high {
			return (from + to) / 2
		}
		return from + (to-from)*(v-low)/(high-low)
	}
}

func (p panel) draw(c *canvas, targets []string) {
	var places, decades []float64
	for _, r := range p.results {
		at, _ := p.place(r)
		places = append(places, at)
		decades = append(decades, math.Floor(math.Log10(slices.Min(r.Seconds))), math.Floor(math.Log10(slices.Max(r.Seconds)))+1)
	}
	const left, right, top, bottom, middle = areaLeft, areaLeft + areaWidth, areaTop, areaTop + areaHeight, areaLeft + areaWidth/2
	x, level := scale(places, left+inset, right-inset), scale(decades, bottom, top)
	y := func(seconds float64) float64 { return level(math.Log10(seconds)) }

	c.text(middle, top-14, centred+` font-weight="bold"`, p.title)
	c.text(-(top + areaHeight/2), 18, centred+` transform="rotate(-90)"`, "Elapsed time (seconds)")
	c.text(middle, bottom+38, centred, p.axis)
	c.text(middle, bottom+58, centred, p.note)
	for d := slices.Min(decades); d <= slices.Max(decades); d++ {
		c.line(left, level(d), right, level(d), `stroke="#ddd"`)
		c.text(left-6, level(d)+4, `text-anchor="end"`, strconv.FormatFloat(math.Pow10(int(d)), 'f', -1, 64))
	}
	labelled := math.Inf(-1)
	for _, r := range p.results {
		if at, label := p.place(r); x(at) >= labelled+labelRoom {
			labelled = x(at)
			c.line(labelled, bottom, labelled, bottom+4, `stroke="#555"`)
			c.text(labelled, bottom+18, centred, label)
		}
	}
	c.add(`<rect x="%d" y="%d" width="%d" height="%d" fill="none" stroke="#555"/>`, left, top, areaWidth, areaHeight)
	if p.mark != nil {
		c.line(x(*p.mark), top, x(*p.mark), bottom, `class="break-even" stroke="#222" stroke-dasharray="3 3"`)
	}
	for series, target := range targets {
		var points []string
		for i, r := range p.results {
			if at := x(places[i]); r.Target == target {
				points = append(points, fmt.Sprintf("%.1f,%.1f", at, y(r.Seconds.Median())))
				c.line(at, y(slices.Min(r.Seconds)), at, y(slices.Max(r.Seconds)), fmt.Sprintf(`stroke="%s"`, colours[series]))
				c.add(`<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"/>`, at, y(r.Seconds.Median()), colours[series])
			}
		}
		c.add(`<polyline points="%s" fill="none" %s/>`, strings.Join(points, " "), stroke(series))
	}
}

// bySize is the panel for the longest round trip, or for exports.
func (r *Report) bySize() panel {
	p := panel{title: "By file size", axis: "File size", results: r.Results, place: func(each Result) (float64, string) {
		return math.Log2(float64(each.FileBytes)), Size(each.FileBytes)
	}}
	if r.inLab() {
		longest := *r.Results[len(r.Results)-1].RTT
		p.title += ", at a round trip of " + rttText(longest)
		p.results = r.Select(func(each Result) bool { return *each.RTT == longest })
		back, around := p.results[len(p.results)-2], p.results[len(p.results)-1]
		p.note = fmt.Sprintf("At %s write-around takes %s times as long", Size(back.FileBytes), Figure(around.Seconds.Median()/back.Seconds.Median()))
	}
	return p
}

// byRoundTrip is the panel for the middle size. Its scale is logarithmic, but has room for zero.
func (r *Report) byRoundTrip() panel {
	b := r.BreakEven[len(r.BreakEven)/2]
	place := func(ms float64) float64 { return math.Log(ms + 0.25) }
	p := panel{
		title: "By round trip, for files of " + Size(b.FileBytes), axis: "Round trip", note: "Break-even: " + b.String(),
		results: r.Select(func(each Result) bool { return each.FileBytes == b.FileBytes }),
		place:   func(each Result) (float64, string) { return place(*each.RTT), rttText(*each.RTT) },
	}
	if b.Bound == About {
		p.mark = new(place(b.RTT))
	}
	return p
}

// SVG draws elapsed time against file size and, if several were measured, against the round trip.
func (r *Report) SVG() string {
	panels, targets := []panel{r.bySize()}, r.targets()
	if len(panels[0].results) < len(r.Results) {
		panels = append(panels, r.byRoundTrip())
	}
	var c canvas
	top := 34 + legendRow*len(targets)
	c.add(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" font-family="sans-serif" font-size="12" fill="#222">`,
		max(panelWidth*len(panels), 640)+20, top+panelHeight)
	c.add(`<title>Elapsed time against file size</title>`)
	c.add(`<rect width="100%%" height="100%%" fill="white"/>`)
	c.text(areaLeft, 24, `font-size="14"`, r.workload())
	for series, target := range targets {
		y := float64(44 + legendRow*series)
		c.line(areaLeft, y, areaLeft+32, y, stroke(series))
		c.text(areaLeft+40, y+4, "", target)
	}
	for i, p := range panels {
		c.add(`<g transform="translate(%d %d)">`, i*panelWidth, top)
		p.draw(&c, targets)
		c.add("</g>")
	}
	c.add("</svg>")
	return c.String()
}
