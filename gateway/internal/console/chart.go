package console

import (
	"context"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	gridLines = 4
	maxLabels = 6
	refusals  = "!refusals" // in place of a meter, which cannot have this name
)

// A span is a stretch of time that charts can show, up to now.
type span struct {
	Key, Name   string
	per         catalog.Per
	buckets     int
	tick, stamp string // layouts
}

var spans = []span{
	{"24h", "24 hours", catalog.Hour, 24, "15:04", "2 Jan, 15:04"},
	{"30d", "30 days", catalog.Day, 30, "2 Jan", "Mon 2 Jan"},
	{"12m", "12 months", catalog.Month, 12, "Jan", "January 2006"},
}

// Spans are the choices.
func (v *visit) Spans() []span { return spans }

// Span is the one that was chosen, or 30 days.
func (v *visit) Span() span {
	if i := slices.IndexFunc(spans, func(s span) bool { return s.Key == v.Param("span") }); i >= 0 {
		return spans[i]
	}
	return spans[1]
}

// usageCall asks for a report over the chosen span.
func (v *visit) usageCall(pairs ...string) string {
	s := v.Span()
	last := s.per.At(v.Now, catalog.Cycle{})
	from := last.Start
	for range s.buckets - 1 {
		from = s.per.At(from.Add(-1), catalog.Cycle{}).Start
	}
	return address("/v1/usage", nil, append(pairs, "from", stamp(from), "to", stamp(last.End))...)
}

// A chart is columns of stacked series. Its lengths are percentages, so it fits any width.
type chart struct {
	Title   string
	Series  []series
	Columns []column
	Grid    []gridLine
	Width   string // of a column's bars
	Slot    string // of a column
	Peaks   bool   // its figures are a gauge's highest levels, not sums
	Empty   bool
}

type series struct {
	Name, Tone string
	Total      int64
	query      []string // of /v1/usage, as name, value
}

type column struct {
	Name, Tick, Tip string
	Left, X, Middle string
	Minor           bool // its tick is left out on a phone
	Blocks          []block
}

type block struct {
	Value           int64
	Y, Height, Tone string
}

type gridLine struct{ Y, Label string }

func refusalSeries(org string) series {
	return series{Name: "Refused", Tone: "orange", query: []string{"org", org, "measure", "refusals"}}
}

// chosenMeter is the one that was asked for, or else the first.
func (v *visit) chosenMeter(among []string) string {
	return among[max(0, slices.Index(among, v.Param("meter")))]
}

func meterChart(ctx context.Context, v *visit, org string, meters []string) (c chart, err error) {
	switch {
	case v.Param("meter") == refusals && !v.Customer && org != "":
		return drawChart(ctx, v, refusals, refusalSeries(org))
	case len(meters) == 0:
		return chart{Empty: true}, nil
	}
	name := v.chosenMeter(meters)
	c, err = drawChart(ctx, v, name, series{Name: name, Tone: "accent", query: []string{"org", org, "meter", name}})
	if m := v.pages.cfg.Engine.Catalog().Meter(name); m != nil {
		c.Peaks = m.Kind == catalog.Gauge
	}
	return c, err
}

func drawChart(ctx context.Context, v *visit, title string, all ...series) (chart, error) {
	s := v.Span()
	c := chart{Title: title, Series: all, Columns: make([]column, s.buckets)}
	for i := range all {
		report, err := get[rollup.UsageReport](ctx, v, v.usageCall(append(all[i].query, "window", string(s.per))...))
		if err != nil {
			return c, err
		}
		all[i].Total = report.Total
		for j, row := range report.Rows {
			col := &c.Columns[j]
			col.Name, col.Blocks = row.Start.Format(s.stamp), append(col.Blocks, block{Value: row.Value, Tone: all[i].Tone})
			if every := s.buckets / maxLabels; j%every == every/2 {
				col.Tick, col.Minor = row.Start.Format(s.tick), j/every%2 == 0
			}
		}
	}
	c.layOut()
	return c, nil
}

func (c *chart) layOut() {
	var tallest int64
	for _, col := range c.Columns {
		var height int64
		for _, b := range col.Blocks {
			height += b.Value
		}
		tallest = max(tallest, height)
	}
	step := gridStep(tallest)
	lines := max(1, (tallest+step-1)/step)
	top := step * lines
	for i := range lines + 1 {
		c.Grid = append(c.Grid, gridLine{share(lines-i, lines), compact(i * step)})
	}
	across := 100 * int64(len(c.Columns))
	c.Empty, c.Width, c.Slot = tallest == 0, share(70, across), share(100, across)
	for i := range c.Columns {
		col, left, below := &c.Columns[i], 100*int64(i), int64(0)
		col.Left, col.X, col.Middle = share(left, across), share(left+15, across), share(left+50, across)
		tip := []string{col.Name}
		for j := range col.Blocks {
			b := &col.Blocks[j]
			below += b.Value
			b.Y, b.Height = share(top-below, top), share(b.Value, top)
			tip = append(tip, c.Series[j].Name+": "+humanize.Comma(b.Value))
		}
		col.Tip = strings.Join(tip, "\n")
	}
}

// gridStep is the least round number of which gridLines reach tallest.
func gridStep(tallest int64) int64 {
	for power := int64(1); ; power *= 10 {
		for _, digit := range []int64{1, 2, 5} {
			if step := digit * power; step > (tallest-1)/gridLines {
				return step
			}
		}
	}
}
