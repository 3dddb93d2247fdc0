package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// flushEvery is about a second of a busy node's traffic.
	flushEvery = 30_000
	repeats    = 21
)

var month = rollup.Range{From: time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC), To: time.Date(2026, 7, 1, 0, 0, 0, 0, time.UTC)}

type node struct {
	ledger  rollup.Ledger
	journal *rollup.Journal
	shipper *rollup.Shipper
}

func orgName(i int) string { return fmt.Sprintf("org_%05d", i%*orgs) }

func (n *node) record(at time.Time, org string, route int) error {
	var r rollup.Record
	r.AddEvent(&rollup.Event{
		Time: at, Org: org, Meter: "api_requests", Quantity: 1, Route: fmt.Sprint("/v1/route", route), Key: "key_" + org, Status: 200,
		Request: fmt.Sprintf("%032x", at.UnixNano()),
		Terms: rollup.Terms{
			Revision: 1, SinceMilli: month.From.UnixMilli(), Counted: "month",
			BillAs: "api_overage", Allowance: 1_000, Window: "month", WindowStart: month.From.Unix(),
		},
	})
	return n.journal.Append(&r)
}

// load spreads events over the month in order of time. The orgs take turns,
// which makes the most rollups.
func (n *node) load(ctx context.Context, count int) error {
	random, gap := rand.New(rand.NewPCG(1, 2)), month.To.Sub(month.From)/time.Duration(count)
	for i := range count {
		if err := n.record(month.From.Add(time.Duration(i)*gap), orgName(i), random.IntN(*routes)); err != nil {
			return err
		}
		if i%flushEvery == flushEvery-1 {
			if err := n.shipper.Flush(ctx); err != nil {
				return err
			}
		}
	}
	return n.shipper.Flush(ctx)
}

// ask times the questions, and checks their totals against what was loaded.
func (n *node) ask(ctx context.Context, count int) (timings []timing, err error) {
	// Away from UTC, the edges of a day are made of hours.
	east := time.FixedZone("UTC+10", 10*3600)
	wider := rollup.Range{From: month.From.Add(-10 * time.Hour), To: month.To.Add(14 * time.Hour)}
	for _, question := range []struct {
		timing
		rollup.UsageQuery
	}{
		{timing{name: "an org's month by day", target: 50 * time.Millisecond, flat: true}, rollup.UsageQuery{Range: month, Window: rollup.PerDay}},
		{timing{name: "top orgs", target: 500 * time.Millisecond, flat: true}, rollup.UsageQuery{Range: month, GroupBy: rollup.ByOrg, Top: 10}},
		{timing{name: "an org's month by day, in another zone"}, rollup.UsageQuery{Range: wider, Window: rollup.PerDay, Zone: east}},
		{timing{name: "top orgs, in another zone"}, rollup.UsageQuery{Range: rollup.Range{From: wider.From, To: month.To.Add(-10 * time.Hour)}, GroupBy: rollup.ByOrg, Top: 10}},
	} {
		var times []time.Duration
		for i := range repeats {
			q, want := question.UsageQuery, count
			if q.Top == 0 {
				org := i * 7919 % *orgs // another each time, so that no cache has it
				q.Org, want = orgName(org), (count-org+*orgs-1) / *orgs
			} else if q.To.Before(month.To) {
				gap := month.To.Sub(month.From) / time.Duration(count)
				want = int((q.To.Sub(month.From) + gap - 1) / gap)
			}
			began := time.Now()
			report, err := rollup.Usage(ctx, n.ledger, q)
			if times = append(times, time.Since(began)); err != nil {
				return nil, err
			}
			if report.Total != int64(want) {
				return nil, fmt.Errorf("%s: the total is %d, not %d", question.name, report.Total, want)
			}
		}
		slices.Sort(times)
		question.took = times[repeats/2]
		timings = append(timings, question.timing)
	}
	slowest, err := n.freshness(ctx)
	return append(timings, timing{name: "a new event shows, at worst", target: 2 * time.Second, took: slowest}), err
}

// freshness waits as a reader on another node does, for the shipper's own
// round. Each event follows a round closely, which is the longest wait.
func (n *node) freshness(ctx context.Context) (slowest time.Duration, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	var shipping sync.WaitGroup
	shipping.Go(func() { n.shipper.Run(ctx) })
	defer shipping.Wait()
	defer cancel()
	for sent := range int64(5) {
		began := time.Now()
		if err := n.record(month.To.Add(-time.Second), "newcomer", 0); err != nil {
			return 0, err
		}
		for report := (rollup.UsageReport{}); report.Total <= sent; time.Sleep(10 * time.Millisecond) {
			if report, err = rollup.Usage(ctx, n.ledger, rollup.UsageQuery{Range: month, Org: "newcomer", Window: rollup.PerDay}); err != nil {
				return 0, err
			}
		}
		slowest = max(slowest, time.Since(began))
	}
	return slowest, nil
}
