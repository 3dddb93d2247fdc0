package main

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// A gauge is one of a node's metrics that must not grow under steady load.
type gauge struct {
	figure
	metric string
	unit   float64
}

var (
	resident    = gauge{figure{"RSS MiB", 0}, "process_resident_memory_bytes", mebibyte}
	heap        = gauge{figure{"heap MiB", 0}, "go_memstats_heap_inuse_bytes", mebibyte}
	goroutines  = gauge{figure{"goroutines", 0}, "go_goroutines", 1}
	descriptors = gauge{figure{"descriptors", 0}, "process_open_fds", 1}
	backlog     = gauge{figure{"journal backlog s", 2}, "tollgate_ledger_lag_seconds", 1}
	journalSize = gauge{figure{"journal MiB", 0}, "tollgate_journal_bytes", mebibyte}

	gauges = []gauge{resident, heap, goroutines, descriptors, backlog, journalSize}
)

func (g gauge) atStart() figure { return figure{g.label + " at start", g.places} }
func (g gauge) atEnd() figure   { return figure{g.label + " at end", g.places} }

// watch samples the gauges for a time, and prints them now and then if that is long.
func (c *control) watch(ctx context.Context, d time.Duration) (turn, error) {
	// The interval does not divide a second, so that samples meet shipping in every phase.
	const interval, printEvery = 230 * time.Millisecond, 30 * time.Second
	samples := map[gauge]series{}
	for began, printed := time.Now(), time.Now(); time.Since(began) < d; {
		page, err := c.metrics(ctx)
		if err != nil {
			return nil, err
		}
		var now turn
		for _, g := range gauges {
			value, err := page.value(g.metric)
			if err != nil {
				return nil, err
			}
			samples[g], now = append(samples[g], value/g.unit), append(now, reading{g.figure, value / g.unit})
		}
		if time.Since(printed) >= printEvery {
			printed = time.Now()
			fmt.Printf("  %6s  %s\n", time.Since(began).Round(time.Second), now)
		}
		if err := pause(ctx, interval); err != nil {
			return nil, err
		}
	}
	var t turn
	for _, g := range gauges {
		start, end := samples[g].ends()
		t = append(t, reading{g.atStart(), start}, reading{g.atEnd(), end})
	}
	return t, nil
}

// ends gives the level in the first and the last quarter of some samples. Memory
// and backlog rise and fall in cycles, so it is one that only a tenth exceed.
func (s series) ends() (start, end float64) {
	n := (len(s) + 3) / 4
	level := func(part series) float64 { return slices.Sorted(slices.Values(part))[n*9/10] }
	return level(s[:n]), level(s[len(s)-n:])
}
