package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/kvd-db/kvd/test/jepsen/history"
)

// The geometry of a figure, in pixels. page.html draws within these bounds.
const (
	plotWidth  = 1000
	plotHeight = 150
	laneHeight = 14
	points     = 200
	// Faults narrower than this on average are shaded faintly, or the stripes
	// would drown the lines.
	crowdedWidth = 8
)

// The latency axis is logarithmic, from 100 µs to 100 s.
const (
	lowestDecade = -4
	decades      = 6
)

// figure is a throughput and a latency plot over one time axis, with the faults
// behind them and in a lane for each kind.
type figure struct {
	Title   string
	Plots   []plot
	Lanes   []lane
	Times   []tick
	Crowded bool
}

type plot struct {
	Title  string
	Levels []tick
	Lines  []line
}

type tick struct {
	At    int
	Label string
}

type line struct {
	Name, Class, Path string
	LegendAt          int
}

type lane struct {
	faultKind
	Top  int
	Path string // a rectangle of height 1 for each fault
}

type faultKind struct {
	Name   string
	Colour string
	Count  int
	Total  time.Duration
}

// LanesHeight is the room that the lanes take below the plots.
func (f figure) LanesHeight() int { return len(f.Lanes)*laneHeight + 4 }

func faultKinds(faults []history.Fault) (kinds []faultKind) {
	for _, fault := range faults {
		i, known := slices.BinarySearchFunc(kinds, fault.Kind, func(k faultKind, name string) int { return strings.Compare(k.Name, name) })
		if !known {
			kinds = slices.Insert(kinds, i, faultKind{Name: fault.Kind})
		}
		kinds[i].Count++
		kinds[i].Total += fault.End - fault.Start
	}
	palette := strings.Fields("#e69f00 #56b4e9 #009e73 #cc79a7 #d4c600 #7a5bd6 #d55e00 #0072b2 #8c6d31 #7fbf3f #e0457b #777777")
	for i := range kinds {
		kinds[i].Colour = palette[i%len(palette)]
	}
	return kinds
}

func (p page) figure(title string, all []sample, from, to time.Duration) figure {
	x := func(t time.Duration) float64 {
		return plotWidth * float64(min(max(t, from), to)-from) / float64(to-from)
	}
	// Slices under 100 ms hold too few operations to show a rate.
	cut := buckets(all, from, to, min(points, max(10, int((to-from)/(100*time.Millisecond)))))
	f := figure{Title: title, Plots: []plot{throughput(cut, (to-from)/time.Duration(len(cut))), latency(cut)}}
	spacing := tickSpacing(to - from)
	for t := (from + spacing - 1).Truncate(spacing); t <= to; t += spacing {
		f.Times = append(f.Times, tick{int(x(t)), clock(t)})
	}
	shown := 0
	for i, kind := range p.Kinds {
		var path strings.Builder
		for _, fault := range p.Faults {
			if fault.Kind == kind.Name && fault.End >= from && fault.Start <= to {
				fmt.Fprintf(&path, "M%.1f 0v1h%.1fV0z", x(fault.Start), max(1, x(fault.End)-x(fault.Start)))
				shown++
			}
		}
		f.Lanes = append(f.Lanes, lane{kind, i * laneHeight, path.String()})
	}
	f.Crowded = shown*crowdedWidth > plotWidth
	return f
}

func throughput(cut []bucket, width time.Duration) plot {
	most := 0
	for _, b := range cut {
		most = max(most, slices.Max(b.outcomes[:]))
	}
	spacing := roundUp(float64(most) / width.Seconds() / 5)
	levels := max(1, int(math.Ceil(float64(most)/width.Seconds()/spacing)))
	p := plot{Title: "Operations per second"}
	for i := range levels + 1 {
		p.Levels = append(p.Levels, tick{plotHeight - plotHeight*i/levels, fmt.Sprintf("%.0f", spacing*float64(i))})
	}
	for _, outcome := range []history.Outcome{history.Info, history.Fail, history.OK} {
		p.add(outcome.String(), outcome.String(), cut, func(b bucket) float64 {
			return float64(b.outcomes[outcome]) / width.Seconds() / (spacing * float64(levels))
		})
	}
	return p
}

func latency(cut []bucket) plot {
	p := plot{Title: "Latency, by when the operation ended"}
	for i, label := range [decades + 1]string{"0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s", "100 s"} {
		p.Levels = append(p.Levels, tick{plotHeight - plotHeight*i/decades, label})
	}
	height := func(q float64) func(bucket) float64 {
		return func(b bucket) float64 { return (math.Log10(b.quantile(q)) - lowestDecade) / decades }
	}
	p.add("slowest", "slowest", cut, height(1))
	p.add("95th percentile", "tail", cut, height(0.95))
	p.add("median", "median", cut, height(0.5))
	return p
}

// add draws a line through heights between 0 and 1. NaN leaves a gap.
func (p *plot) add(name, class string, cut []bucket, height func(bucket) float64) {
	var path strings.Builder
	gap := true
	for i, b := range cut {
		h := height(b)
		x, y := plotWidth*(float64(i)+0.5)/float64(len(cut)), plotHeight*(1-min(1, max(0, h)))
		switch {
		case math.IsNaN(h):
		case gap:
			fmt.Fprintf(&path, "M%.1f %.1fh0", x, y) // a point alone shows as a dot
		default:
			fmt.Fprintf(&path, "L%.1f %.1f", x, y)
		}
		gap = math.IsNaN(h)
	}
	p.Lines = append(p.Lines, line{name, class, path.String(), plotWidth - 80 - 125*len(p.Lines)})
}
