package main

import (
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"
)

// A timing is how long a question took: the median, unless its name says otherwise.
type timing struct {
	name   string
	took   time.Duration
	target time.Duration // 0 if it is only reported
	flat   bool          // ten times the events must not double it
}

// judge prints the two sizes side by side, and fails if a target is missed.
func judge(out io.Writer, small, large []timing) (missed error) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\n\ta tenth\tall\tgrowth\ttarget")
	for i, t := range large {
		growth, target := float64(t.took)/float64(small[i].took), "none"
		if t.target > 0 {
			target = "under " + t.target.String()
			if t.took >= t.target {
				missed = errors.Join(missed, fmt.Errorf("%s: %s is not %s", t.name, t.took, target))
			}
		}
		if t.flat {
			target += ", and under 2x"
			if growth >= 2 {
				missed = errors.Join(missed, fmt.Errorf("%s: ten times the events took %.1f times as long", t.name, growth))
			}
		}
		const shown = 100 * time.Microsecond
		fmt.Fprintf(table, "%s\t%s\t%s\t%.1fx\t%s\n", t.name, small[i].took.Round(shown), t.took.Round(shown), growth, target)
	}
	return errors.Join(table.Flush(), missed)
}
