package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// The chart has no background, so each colour is a middle tone that reads on
// white and on black alike.
const (
	textColour     = "#787f88"
	peerColour     = "#a3aab3"
	tollgateColour = "#2f81f7"
	storesColour   = "#d9822b"
)

// A bar is the CPU that one entrant spends on a request.
type bar struct {
	label, colour string
	total, stores series
}

// bars takes the scenarios in which a request is the same work: one small reply.
func (r *results) bars(plan []heat) (bars []bar) {
	for _, h := range plan {
		for _, s := range h.systems {
			e := entrant{h.name, s.name}
			b := bar{s.title, peerColour, r.series(e, cpuMicros), r.paired(e, cpuMicros, e, gatewayMicros, difference)}
			if s.name == tollgateName {
				b.label, b.colour = "Tollgate: "+strings.ToLower(h.title[:1])+h.title[1:], tollgateColour
			}
			if h.charted && s.name != baselineName && len(b.total) > 0 {
				bars = append(bars, b)
			}
		}
	}
	return bars
}

// chart draws the CPU per request as an SVG, with the stores' share apart.
func (r *results) chart(plan []heat) string {
	const width, left, longest, top, step, thickness = 720, 262, 400, 40, 26, 16
	bars, most := r.bars(plan), 0.0
	for _, b := range bars {
		most = max(most, slices.Max(b.total))
	}
	var svg strings.Builder
	text := func(x float64, y int, attributes, words string) {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d"%s>%s</text>`+"\n", x, y, attributes, html.EscapeString(words))
	}
	box := func(x float64, y int, length float64, height int, colour string) {
		fmt.Fprintf(&svg, `<rect x="%.1f" y="%d" width="%.1f" height="%d" fill="%s"/>`+"\n", x, y, length, height, colour)
	}
	const heading = "CPU per request in µs; shorter is better"
	bottom := top + len(bars)*step
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="system-ui, sans-serif" font-size="13" fill="%s">`+"\n<title>%s</title>\n", width, bottom+28, textColour, heading)
	text(left, 22, ` font-weight="600" font-size="14"`, heading)
	for i, b := range bars {
		y, scale := top+i*step, longest/most
		total, stores := b.total.median()*scale, b.stores.median()*scale
		from, to := slices.Min(b.total)*scale, slices.Max(b.total)*scale
		text(left-10, y+13, ` text-anchor="end"`, b.label)
		box(left, y, total-stores, thickness, b.colour)
		box(left+total-stores, y, stores, thickness, storesColour)
		box(left+from, y+thickness/2-1, to-from, 2, textColour)
		text(left+to+8, y+13, ` font-weight="600"`, cpuMicros.format(b.total.median()))
	}
	box(left, bottom+7, 10, 10, storesColour)
	text(left+16, bottom+16, "", "Redis and ClickHouse")
	box(left+180, bottom+11, 16, 2, textColour)
	text(left+202, bottom+16, "", "range of the rounds")
	return svg.String() + "</svg>\n"
}
