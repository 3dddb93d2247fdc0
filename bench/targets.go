package main

import (
	"cmp"
	"fmt"
	"strings"
)

// A target bounds the median of one of Tollgate's figures, alone or compared
// with another from the same round.
type target struct {
	figure  figure
	bound   float64
	ceiling bool

	against  source
	relation string
	compare  func(own, other float64) float64 // nil if the figure stands alone
}

// A source names the other figure by what differs from the target's own.
type source struct {
	scenario, system string
	figure           figure
}

func atLeast(f figure, bound float64) target { return target{figure: f, bound: bound} }
func under(f figure, bound float64) target   { return target{figure: f, bound: bound, ceiling: true} }

func (t target) times(other source) target {
	t.against, t.relation, t.compare = other, "÷", ratio
	return t
}

func (t target) above(other source) target {
	t.against, t.relation, t.compare = other, "−", difference
	return t
}

// A verdict is one row of the table of targets.
type verdict struct {
	what, measured, bound string
	judged, met           bool
}

func (r *results) judge(scenario string, t target) verdict {
	own := entrant{scenario, tollgateName}
	v, values, shown := verdict{what: t.figure.label}, r.series(own, t.figure), t.figure
	if t.compare != nil {
		other := entrant{cmp.Or(t.against.scenario, scenario), cmp.Or(t.against.system, tollgateName)}
		values, shown = r.paired(own, t.figure, other, cmp.Or(t.against.figure, t.figure), t.compare), figure{places: 2}
		v.what = strings.Join([]string{v.what, t.relation, cmp.Or(t.against.scenario, t.against.system, t.against.figure.label)}, " ")
	}
	v.measured, v.judged = values.format(shown), len(values) > 0
	v.bound, v.met = fmt.Sprint("at least ", shown.format(t.bound)), v.judged && values.median() >= t.bound
	if t.ceiling {
		v.bound, v.met = fmt.Sprint("under ", shown.format(t.bound)), v.judged && values.median() < t.bound
	}
	return v
}
