package main

import (
	"fmt"
	"slices"
	"strings"
)

// markdown has a table for each scenario and one of the targets. Its error says
// how many turns failed and how many targets were missed.
func (r *results) markdown(plan []heat) (string, error) {
	var out strings.Builder
	fmt.Fprintln(&out, "\nFigures are medians of the rounds, with their range. A ratio or a difference is taken within each round.")
	for _, h := range plan {
		r.writeFigures(&out, h)
	}
	missed := r.writeTargets(&out, plan)
	if len(r.faults) > 0 {
		fmt.Fprintf(&out, "\n## Failed turns\n\n- %s\n", strings.Join(r.faults, "\n- "))
	}
	if missed > 0 || len(r.faults) > 0 {
		return out.String(), fmt.Errorf("turns failed: %d; targets missed: %d", len(r.faults), missed)
	}
	return out.String(), nil
}

func (r *results) writeFigures(out *strings.Builder, h heat) {
	var figures []figure
	head := []string{""}
	for _, s := range slices.Backward(h.systems) { // Tollgate has the most
		head = slices.Insert(head, 1, s.name)
		for _, reading := range slices.Concat(r.turns[entrant{h.name, s.name}]...) {
			if !slices.Contains(figures, reading.figure) {
				figures = append(figures, reading.figure)
			}
		}
	}
	if len(figures) == 0 {
		return
	}
	fmt.Fprintf(out, "\n## %s (`%s`)\n\n", h.title, h.name)
	writeHead(out, head...)
	for _, f := range figures {
		row := []string{f.label}
		for _, s := range h.systems {
			row = append(row, r.series(entrant{h.name, s.name}, f).format(f))
		}
		writeRow(out, row...)
	}
	row := []string{"Tollgate's " + perCPUSecond.label + " ÷ this"}
	for _, s := range h.systems {
		var ratios series
		if s.name != tollgateName {
			ratios = r.paired(entrant{h.name, tollgateName}, perCPUSecond, entrant{h.name, s.name}, perCPUSecond, ratio)
		}
		row = append(row, ratios.format(figure{places: 2}))
	}
	if strings.Join(row[1:], "") != "" {
		writeRow(out, row...)
	}
}

func (r *results) writeTargets(out *strings.Builder, plan []heat) (missed int) {
	if !slices.ContainsFunc(plan, func(h heat) bool { return len(h.targets) > 0 }) {
		return 0
	}
	fmt.Fprint(out, "\n## Targets\n\n")
	writeHead(out, "Scenario", "Tollgate's figure", "Measured", "Target", "")
	for _, h := range plan {
		for _, t := range h.targets {
			v, outcome := r.judge(h.name, t), "met"
			if !v.judged {
				outcome = "not measured"
			} else if !v.met {
				outcome = "**missed**"
				missed++
			}
			writeRow(out, h.name, v.what, v.measured, v.bound, outcome)
		}
	}
	return missed
}

func writeHead(out *strings.Builder, cells ...string) {
	writeRow(out, cells...)
	fmt.Fprintln(out, strings.Repeat("|---", len(cells))+"|")
}

func writeRow(out *strings.Builder, cells ...string) {
	fmt.Fprintln(out, "|", strings.Join(cells, " | "), "|")
}
