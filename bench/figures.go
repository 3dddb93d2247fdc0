package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A figure is something that a turn measures.
type figure struct {
	label  string
	places int
}

var (
	perSecond        = figure{"requests/s", 0}
	perCPUSecond     = figure{"requests/CPU-second", 0}
	cpuMicros        = figure{"CPU µs/request", 1}
	gatewayMicros    = figure{"gateway µs", 1}
	redisMicros      = figure{"Redis µs", 2}
	clickHouseMicros = figure{"ClickHouse µs", 2}
	redisPer100      = figure{"Redis commands/100 requests", 2}
	p50              = figure{"p50 ms", 2}
	p99              = figure{"p99 ms", 2}
	p999             = figure{"p99.9 ms", 2}
	slowest          = figure{"max ms", 1}
	peakMemory       = figure{"peak RSS MiB", 0}
	timeToReady      = figure{"seconds to ready", 2}
)

func (f figure) format(value float64) string {
	text := strconv.FormatFloat(value, 'f', f.places, 64)
	for i := len(text) - 3; f.places == 0 && i > 0 && text[i-1] != '-'; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// A turn is one measurement of one system, in the order that reports give it.
type turn []reading

type reading struct {
	figure
	value float64
}

func (t turn) value(f figure) (float64, bool) {
	i := slices.IndexFunc(t, func(r reading) bool { return r.figure == f })
	if i < 0 {
		return 0, false
	}
	return t[i].value, true
}

func (t turn) String() string {
	var parts []string
	for _, r := range t {
		parts = append(parts, r.format(r.value)+" "+r.label)
	}
	return strings.Join(parts, "; ")
}

// An entrant is a system at a scenario.
type entrant struct{ scenario, system string }

type results struct {
	turns  map[entrant][]turn // by round; nil for one that failed
	faults []string
}

func (r *results) add(e entrant, t turn, err error) {
	if r.turns == nil {
		r.turns = map[entrant][]turn{}
	}
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		r.faults = append(r.faults, fmt.Sprintf("%s at %s, round %d: %s", e.system, e.scenario, len(r.turns[e])+1, cause))
		t = nil
	}
	r.turns[e] = append(r.turns[e], t)
}

// A series is one figure over the rounds that have it.
type series []float64

func (r *results) series(e entrant, f figure) (s series) {
	for _, t := range r.turns[e] {
		if value, ok := t.value(f); ok {
			s = append(s, value)
		}
	}
	return s
}

// paired compares each round with the same round of another entrant, which
// cancels the machine's slow changes of speed.
func (r *results) paired(e entrant, f figure, other entrant, its figure, compare func(a, b float64) float64) (s series) {
	for round := range min(len(r.turns[e]), len(r.turns[other])) {
		a, hasA := r.turns[e][round].value(f)
		b, hasB := r.turns[other][round].value(its)
		if hasA && hasB {
			s = append(s, compare(a, b))
		}
	}
	return s
}

func ratio(a, b float64) float64      { return a / b }
func difference(a, b float64) float64 { return a - b }

func (s series) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// format gives the median and the range.
func (s series) format(f figure) string {
	if len(s) == 0 {
		return ""
	}
	least, most := f.format(slices.Min(s)), f.format(slices.Max(s))
	if least == most {
		return least
	}
	between := "–"
	if slices.Min(s) < 0 {
		between = " to "
	}
	return fmt.Sprintf("%s (%s%s%s)", f.format(s.median()), least, between, most)
}
