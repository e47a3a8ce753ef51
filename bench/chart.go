package main

import (
	"fmt"
	"html"
)

// The layout of the chart, in pixels.
const (
	chartWidth = 640
	barLeft    = 110
	barWidth   = 420
	lineHeight = 20
)

// chart draws the median rates of the loaded scenarios, each to its own scale,
// with a line from the slowest round to the fastest.
func chart(all results, systems []system) []byte {
	colours := []string{"#1b6ca8", "#8d99a6", "#c9a66b"}
	var body []byte
	y := 0
	for _, sc := range scenarios() {
		if sc.clients == 1 {
			continue
		}
		y += lineHeight + 8
		body = fmt.Appendf(body, `<text x="10" y="%d" font-weight="bold">%s</text>`+"\n", y, html.EscapeString(sc.name))
		var fastest float64
		for _, m := range all[sc] {
			fastest = max(fastest, m.of(rate).high)
		}
		x := func(rate float64) float64 { return barLeft + barWidth*rate/fastest }
		for i, sys := range systems {
			m := all[sc][sys.name]
			if m == nil {
				continue
			}
			r := m.of(rate)
			y += lineHeight
			body = fmt.Appendf(body, `<text x="20" y="%d">%s</text><rect x="%d" y="%d" width="%.0f" height="14" fill="%s"/>`,
				y, html.EscapeString(sys.name), barLeft, y-12, x(r.median)-barLeft, colours[i])
			body = fmt.Appendf(body, `<path d="M%.0f %dH%.0f" stroke="#222"/><text x="%.0f" y="%d">%.0f/s</text>`+"\n",
				x(r.low), y-5, x(r.high), x(r.high)+6, y, r.median)
		}
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, chartWidth, y+lineHeight, body)
}
