package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

// A spread sums up one figure over the rounds.
type spread struct{ least, median, most float64 }

func (r result) spread(figure func(turn) float64) spread {
	var values []float64
	for _, t := range r.turns {
		values = append(values, figure(t))
	}
	slices.Sort(values)
	n := len(values)
	return spread{least: values[0], median: (values[(n-1)/2] + values[n/2]) / 2, most: values[n-1]}
}

func (r result) ratio(to result, figure func(turn) float64) float64 {
	return r.spread(figure).median / to.spread(figure).median
}

func (s spread) format(places int) string {
	return fmt.Sprintf("%.*f (%.*f-%.*f)", places, s.median, places, s.least, places, s.most)
}

func printComparison(w io.Writer, results []result) error {
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "\nmedian (range)\trequests/s\tCPU µs/request\tp50 ms\tp99 ms\tRedis commands/100")
	for _, r := range results {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%.2f\n", r.system,
			r.spread(turn.perSecond).format(0), r.spread(turn.cpuMicros).format(1),
			r.spread(turn.p50Millis).format(2), r.spread(turn.p99Millis).format(2), r.spread(turn.redisPer100).median)
	}
	if tollgate, ran := find(results, tollgateName); ran {
		fmt.Fprintln(table, "\t\t\t\t\t")
		for _, peer := range results {
			if peer.system != tollgateName {
				fmt.Fprintf(table, "%s / %s\t%.2f\t%.2f\t%.2f\t%.2f\t\n", tollgateName, peer.system,
					tollgate.ratio(peer, turn.perSecond), tollgate.ratio(peer, turn.cpuMicros),
					tollgate.ratio(peer, turn.p50Millis), tollgate.ratio(peer, turn.p99Millis))
			}
		}
	}
	return table.Flush()
}

// printVerdicts returns an error if any target was missed.
func printVerdicts(w io.Writer, verdicts []verdict) error {
	fmt.Fprintln(w)
	missed := 0
	for _, v := range verdicts {
		mark := "ok  "
		if !v.met {
			mark = "FAIL"
			missed++
		}
		fmt.Fprintln(w, mark, v.finding)
	}
	if missed > 0 {
		return fmt.Errorf("%d of %d checks failed", missed, len(verdicts))
	}
	return nil
}
