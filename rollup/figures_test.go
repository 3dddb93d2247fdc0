package rollup_test

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/rollup"
)

// figures is a report in short: "total: group=value ...".
func (n *node) figures(q rollup.UsageQuery) string {
	n.t.Helper()
	report := Must(rollup.Figures(n.t.Context(), n.ledger, q))(n.t)
	text := report.Total.String() + ":"
	for _, row := range report.Rows {
		text += " " + strings.TrimPrefix(row.Group+"="+row.Value.String(), "=")
	}
	return text
}

func where(d rollup.Dimension, values ...string) []rollup.Filter {
	return []rollup.Filter{{Dimension: d, Values: values}}
}

// plainly aggregates the quantities of events that are sorted by time.
func plainly(aggregate rollup.Aggregate, events []rollup.Event) string {
	if len(events) == 0 {
		return "0"
	}
	var quantities []int64
	var sum int64
	for _, e := range events {
		quantities, sum = append(quantities, e.Quantity), sum+e.Quantity
	}
	latest, count := quantities[len(events)-1], int64(len(events))
	slices.Sort(quantities)
	return map[rollup.Aggregate]string{
		rollup.SumOf: fmt.Sprint(sum), rollup.Count: fmt.Sprint(count), rollup.Latest: fmt.Sprint(latest),
		rollup.Minimum: fmt.Sprint(quantities[0]), rollup.Maximum: fmt.Sprint(quantities[count-1]),
		rollup.Average: strings.TrimSuffix(strings.TrimRight(big.NewRat(sum, count).FloatString(6), "0"), "."),
	}[aggregate]
}

// Each event has its quantity as metadata too, so rollups and raw events must
// both agree with plain arithmetic.
func TestAggregatesAreRightForLateEventsFromTwoNodesAndAReplay(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	from := Time("2026-02-20T00:00:00Z")
	events := make([]rollup.Event, 900)
	for i := range events {
		e := event("2026-02-20T00:00:00Z", random.Int64N(1000)-10)
		e.Time = from.Add(time.Duration(random.Int64N(50*86400e6)) * time.Microsecond)
		e.Status, e.Metadata = pick(random, 200, 201, 404), fmt.Sprintf(`{"n":%d}`, e.Quantity)
		events[i] = e
	}
	sorted := slices.SortedFunc(slices.Values(events), func(a, b rollup.Event) int { return a.Time.Compare(b.Time) })

	eachLedger(t, func(t *testing.T, n *node) {
		other := newNode(t, n.ledger)
		n.append(events[:600]...)
		other.append(events[600:]...)
		replay := n.crashed()
		replay.start()
		for _, n := range []*node{n, other, replay} {
			n.flush()
		}
		zone := Must(time.LoadLocation("America/St_Johns"))(t) // off the hour, and its clocks change in March
		for _, aggregate := range []rollup.Aggregate{rollup.SumOf, rollup.Count, rollup.Average, rollup.Minimum, rollup.Maximum, rollup.Latest} {
			q := rollup.UsageQuery{
				Range: rollup.Range{From: sorted[20].Time, To: sorted[880].Time}, Window: rollup.PerMonth, Zone: zone,
				Aggregate: aggregate, Filters: where(rollup.ByStatusClass, "2xx"),
			}
			kept := slices.DeleteFunc(slices.Clone(sorted[20:880]), func(e rollup.Event) bool { return e.Status == 404 })
			want := plainly(aggregate, kept) + ":"
			for month := time.February; month <= time.April; month++ {
				want += " " + plainly(aggregate, slices.DeleteFunc(slices.Clone(kept), func(e rollup.Event) bool { return e.Time.In(zone).Month() != month }))
			}
			Equal(t, string(aggregate), n.figures(q), want)
			q.Of = rollup.ByMetadata("n")
			Equal(t, string(aggregate)+" of metadata", n.figures(q), want)
		}
	})
}

func TestMetadataReadsTheSameOnEveryLedger(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		for i, metadata := range []string{
			`{"user": "ann", "cost": 0.1, "it's": true}`, `{"user": "\u0061nn", "cost": "0.2"}`, `{"user": "b?b \\ '", "cost": 1e3}`,
			`{"user": 7, "cost": "free"}`, `{"user": null, "cost": 1e999999999}`, `{"user": {"cost": 5}}`, `not JSON`, ``,
		} {
			e := event(fmt.Sprintf("2026-06-0%dT12:00:00Z", 1+i/2), 1<<i)
			e.Metadata = metadata
			n.append(e)
		}
		n.flush()
		user, cost := rollup.ByMetadata("user"), rollup.ByMetadata("cost")
		for want, q := range map[string]rollup.UsageQuery{
			`255: 240 7=8 ann=3 b?b \ '=4`: {GroupBy: user},
			"3: 1 2 0 0":                   {Aggregate: rollup.Distinct, Of: user, Window: rollup.PerDay},
			"1000.3: 1000.3":               {Of: cost},
			"3: 3":                         {Of: cost, Aggregate: rollup.Count},
			"0.2: 0.2":                     {Of: cost, Aggregate: rollup.P50},
			"4: 4":                         {Filters: where(user, `b?b \ '`)},
			"0.1: ann=0.1":                 {Filters: where(rollup.ByMetadata("it's"), "true"), GroupBy: user, Of: cost},
			"128: 128":                     {Aggregate: rollup.Latest}, // of two at one time, the larger
		} {
			q.Range = between("2026-06-01T00:00:00Z", "2026-06-05T00:00:00Z")
			Equal(t, fmt.Sprintf("%+v", q), n.figures(q), want)
		}
	})
}

func TestTopGroupsAreRankedOverTheWholeRange(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		for org, days := range map[string][2]int64{"a": {9, 0}, "b": {5, 5}, "c": {1, 20}, "d": {4, 6}} {
			for i, quantity := range days {
				e := event(fmt.Sprintf("2026-06-0%dT12:00:00Z", 1+i), quantity)
				e.Org = org
				n.append(e)
			}
		}
		n.flush()
		q := rollup.UsageQuery{Range: between("2026-06-01T00:00:00Z", "2026-06-04T00:00:00Z"), GroupBy: rollup.ByOrg, Top: 2}
		Equal(t, "top", n.figures(q), "50: c=21 b=10")
		q.Window = rollup.PerDay
		Equal(t, "top by day", n.figures(q), "50: c=1 b=5 c=20 b=5 c=0 b=0")
		Equal(t, "active orgs", n.figures(rollup.UsageQuery{Range: june, Aggregate: rollup.Distinct, Of: rollup.ByOrg}), "4: 4")
	})
}

func TestAGaugeKeepsItsLevelUntilItMoves(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		var r rollup.Record
		r.AddLevel(Time("2026-01-10T00:00:00Z"), "acme", "seats", 50, 1)
		r.AddLevel(Time("2026-05-31T23:59:30Z"), "acme", "seats", 5, 2)
		r.AddLevel(Time("2026-06-02T10:00:01Z"), "acme", "seats", 9, 3)
		r.AddLevel(Time("2026-06-02T10:00:00Z"), "acme", "seats", 3, 4) // on a node whose clock is behind
		r.AddLevel(Time("2026-06-03T10:00:00Z"), "globex", "seats", 100, 1)
		r.AddLevel(Time("2026-06-03T10:00:00Z"), "acme", "stores", 1000, 1)
		Check(t, n.journal.Append(&r))
		n.flush()
		for want, q := range map[string]rollup.UsageQuery{
			"9: 5 9 3 3":       {Org: "acme"},
			"3: 5 3 3 3":       {Org: "acme", Aggregate: rollup.Latest},
			"109: 5 9 103 103": {},
			"0: 0 0 0 100":     {Org: "globex", Aggregate: rollup.Minimum},
			"0: 0 0 0 0":       {Org: "nobody"},
			"109: globex=0 globex=0 globex=100 globex=100": {GroupBy: rollup.ByOrg, Top: 1},
		} {
			q.Measure, q.Meter, q.Window, q.Range = rollup.Levels, "seats", rollup.PerDay, between("2026-06-01T00:00:00Z", "2026-06-05T00:00:00Z")
			Equal(t, fmt.Sprintf("%+v", q), n.figures(q), want)
		}
		Equal(t, "usage", n.usage(rollup.UsageQuery{Range: year}).Total, 0)
	})
}

func TestAQuestionAboutTooManyRawEventsIsRefused(t *testing.T) {
	n := newNode(t, sqliteLedger(t))
	Check(t, n.ledger.Write(t.Context(), &rollup.Batch{Rollups: []rollup.Rollup{{
		Series: rollup.Series{Measure: rollup.Used, Org: "acme"}, Grain: rollup.Month, Start: june.From.Unix(), Stats: rollup.Stats{Events: 10_000_001},
	}}}))
	q := rollup.UsageQuery{Range: june, GroupBy: rollup.ByMetadata("user")}
	_, err := rollup.Figures(t.Context(), n.ledger, q)
	Fails(t, err, "more than 10000000")
	q.Org = "globex"
	Equal(t, "a smaller org", n.figures(q), "0:")
}

func TestRetentionKeepsTotalsAndWhatInvoicesNeed(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		n.append(event("2026-02-10T00:00:00Z", 1), event("2026-03-31T23:59:59Z", 10), event("2026-04-01T00:00:00Z", 100), event("2026-05-02T00:00:00Z", 1000))
		n.flush()
		needed, failure := Time("2026-03-15T00:00:00Z"), errors.New("the store is away")
		const month = 31 * 24 * time.Hour
		retention := rollup.Retention{
			Ledger: n.ledger, Events: month, Minutes: 2 * month, Now: n.clock.Now,
			Needed: func(context.Context) (time.Time, error) { return needed, failure },
		}
		kept := func() [5]int64 {
			return [5]int64{n.totalAt(rollup.Raw), n.totalAt(rollup.Minute), n.totalAt(rollup.Hour), n.totalAt(rollup.Month), n.tallies(june.From)[0].Quantity}
		}
		Fails(t, retention.Prune(t.Context()), "the store is away")
		Equal(t, "kept while billing cannot say", kept(), [5]int64{1111, 1111, 1111, 1111, 1111})
		failure = nil
		Check(t, retention.Prune(t.Context()))
		Equal(t, "kept for an invoice of March", kept(), [5]int64{1110, 1110, 1111, 1111, 1111})
		needed = time.Time{}
		Check(t, retention.Prune(t.Context()))
		Equal(t, "kept once it is reconciled", kept(), [5]int64{1000, 1100, 1111, 1111, 1111})

		Equal(t, "in whole hours", n.usage(rollup.UsageQuery{Range: between("2026-02-01T00:00:00+09:00", "2026-06-01T00:00:00+09:00")}).Total, 1111)
		for says, q := range map[string]rollup.UsageQuery{
			"rollups by minute are kept from 2026-04-01": {Range: between("2026-02-01T00:00:00+05:30", "2026-06-01T00:00:00+05:30")},
			"raw events are kept from 2026-05-01":        {Range: year, GroupBy: rollup.ByMetadata("user")},
		} {
			_, err := rollup.Usage(t.Context(), n.ledger, q)
			Fails(t, err, says)
		}
	})
}

// A current ClickHouse refuses an insert into more than 100 partitions.
func TestYearsOfHistoryGoInOneBatch(t *testing.T) {
	eachLedger(t, func(t *testing.T, n *node) {
		for month := range 30 {
			e := event("2024-01-15T00:00:00Z", 1)
			e.Time = e.Time.AddDate(0, month*7%30, 0)
			n.append(e)
		}
		n.flush()
		Equal(t, "total", n.usage(rollup.UsageQuery{Range: rollup.Range{From: Time("2024-01-01T00:00:00Z"), To: year.To}}).Total, 30)
	})
}
