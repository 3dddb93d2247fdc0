package rollup

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"
)

// A Report has a row for each bucket and group, zeros included, sorted by
// start and then by group, or with Top by rank. Total is the same aggregate
// over the whole range and every group.
type Report[Value int64 | decimal.Decimal] struct {
	Total Value        `json:"total"`
	Rows  []Row[Value] `json:"rows"`
}

// A Row is one group's figure in one bucket. The first bucket starts where the
// range does.
type Row[Value int64 | decimal.Decimal] struct {
	Start time.Time `json:"start"`
	Group string    `json:"group"`
	Value Value     `json:"value"`
}

// A UsageReport is the answer of [Usage].
type UsageReport = Report[int64]

// A UsageRow is a row of a [UsageReport].
type UsageRow = Row[int64]

// Usage is [Figures] for the questions whose answers are whole numbers.
func Usage(ctx context.Context, ledger Ledger, q UsageQuery) (UsageReport, error) {
	if err := q.checkWhole(); err != nil {
		return UsageReport{}, err
	}
	figures, err := Figures(ctx, ledger, q)
	report := UsageReport{Total: figures.Total.IntPart(), Rows: make([]UsageRow, len(figures.Rows))}
	for i, row := range figures.Rows {
		report.Rows[i] = UsageRow{row.Start, row.Group, row.Value.IntPart()}
	}
	return report, err
}

func (q UsageQuery) checkWhole() error {
	if err := q.resolve(); err != nil {
		return err
	}
	if q.Aggregate == Average || (q.Of != ByNothing && q.Aggregate != Count && q.Aggregate != Distinct) {
		return &QueryError{"aggregate", "its figures may have fractions, which only Figures gives"}
	}
	return nil
}

// A table holds each group's figure for each bucket.
type table struct {
	total  decimal.Decimal
	groups map[string][]decimal.Decimal
}

// Figures answers q from the coarsest rollups that fit each bucket. It reads
// raw events only for metadata and for a part of a minute.
func Figures(ctx context.Context, ledger Ledger, q UsageQuery) (report Report[decimal.Decimal], err error) {
	if err := q.resolve(); err != nil {
		return report, err
	}
	buckets, err := q.buckets()
	if err != nil {
		return report, err
	}
	if err := checkRows(q.Top, buckets); err != nil {
		return report, err
	}
	if err := q.checkScan(ctx, ledger); err != nil {
		return report, err
	}
	t, groups, err := q.rankedTable(ctx, ledger, buckets)
	if err != nil {
		return report, err
	}
	report.Total, report.Rows = t.total, make([]Row[decimal.Decimal], 0, len(groups)*len(buckets))
	for i, bucket := range buckets {
		for _, group := range groups {
			row := Row[decimal.Decimal]{bucket.From.UTC(), group, decimal.Zero}
			if figures := t.groups[group]; figures != nil {
				row.Value = figures[i]
			}
			report.Rows = append(report.Rows, row)
		}
	}
	return report, nil
}

// rankedTable also lists the groups to show. The top ones are found over the
// whole range first, so that buckets are read for those alone.
func (q UsageQuery) rankedTable(ctx context.Context, ledger Ledger, buckets []Range) (table, []string, error) {
	if q.Top == 0 {
		t, err := q.table(ctx, ledger, buckets)
		if q.GroupBy == ByNothing {
			return t, []string{""}, err
		}
		return t, slices.Sorted(maps.Keys(t.groups)), err
	}
	ranked, total, err := q.top(ctx, ledger)
	whole, top := table{total, map[string][]decimal.Decimal{}}, make([]string, len(ranked))
	for i, group := range ranked {
		top[i], whole.groups[group.name] = group.name, []decimal.Decimal{group.figure}
	}
	if err != nil || len(top) == 0 || len(buckets) == 1 {
		return whole, top, err
	}
	if len(strings.Join(top, "")) > maxTopBytes {
		return table{}, nil, &QueryError{"top", fmt.Sprintf("the names of these groups take more than %d bytes; ask for fewer", maxTopBytes)}
	}
	q.Filters = append(q.Filters, Filter{q.GroupBy, top})
	t, err := q.table(ctx, ledger, buckets)
	t.total = whole.total
	return t, top, err
}

func (q *UsageQuery) table(ctx context.Context, ledger Ledger, buckets []Range) (table, error) {
	if q.Measure == Levels {
		return q.levels(ctx, ledger, buckets)
	}
	sums, err := q.sums(ctx, ledger, buckets)
	if err != nil {
		return table{}, err
	}
	all, cells := make([]*Sum, len(sums)), map[string][][]*Sum{}
	for i := range sums {
		s := &sums[i]
		if cells[s.Group] == nil {
			if err := checkRows(len(cells)+1, buckets); err != nil {
				return table{}, err
			}
			cells[s.Group] = make([][]*Sum, len(buckets))
		}
		cell := &cells[s.Group][bucketAt(buckets, s.Start)]
		all[i], *cell = s, append(*cell, s)
	}
	t := table{q.figure(all), make(map[string][]decimal.Decimal, len(cells))}
	for group, row := range cells {
		for _, cell := range row {
			t.groups[group] = append(t.groups[group], q.figure(cell))
		}
	}
	return t, nil
}

// sums reads rows of which each lies within one bucket.
func (q *UsageQuery) sums(ctx context.Context, ledger Ledger, buckets []Range) (all []Sum, err error) {
	queries := q.sumQueries(buckets)
	for _, query := range queries {
		query.MaxRows = maxSums + 1 - len(all)
		sums, err := ledger.Sum(ctx, query)
		if err != nil {
			return nil, err
		}
		all = append(all, sums...)
		if err := checkSums(len(all)); err != nil {
			return nil, err
		}
	}
	return all, q.checkKept(ctx, ledger, queries)
}

// sumQueries has one query for each grain that the buckets need.
func (q *UsageQuery) sumQueries(buckets []Range) (queries []SumQuery) {
	byGrain := map[Grain][]Range{Raw: {q.Range}}
	if !slices.ContainsFunc(q.Dimensions(), isMetadata) {
		byGrain = splitByGrain(buckets)
	}
	origin, step := steps(buckets)
	for grain, ranges := range byGrain {
		queries = append(queries, SumQuery{
			Measure: q.Measure, Grain: grain, Ranges: ranges, Filters: q.Filters, GroupBy: q.GroupBy, SplitBy: q.Of,
			Origin: origin, Step: step, Latest: q.Aggregate == Latest,
		})
	}
	return queries
}

func checkSums(count int) error {
	if count > maxSums {
		return &QueryError{"from", fmt.Sprintf(
			"the answer is made of more than %d different values; name an org or a meter, or shorten the range", maxSums)}
	}
	return nil
}

func checkRows(groups int, buckets []Range) error {
	if groups*len(buckets) > maxRows {
		return &QueryError{"group_by", fmt.Sprintf(
			"the answer is too large (at most %d rows); name an org or a meter, ask for fewer with top, shorten the range or widen the window", maxRows)}
	}
	return nil
}

// checkScan asks the rollups how many raw events a question would read.
func (q UsageQuery) checkScan(ctx context.Context, ledger Ledger) error {
	if !slices.ContainsFunc(q.Dimensions(), isMetadata) {
		return nil
	}
	if err := q.checkKept(ctx, ledger, []SumQuery{{Grain: Raw, Ranges: []Range{q.Range}}}); err != nil {
		return err
	}
	days := Range{q.From.Truncate(24 * time.Hour), time.Unix(Day.Next(q.To.Add(-1).Unix()), 0)}
	// Whole days are cheap to count and always kept; only a large count needs a closer look.
	for _, r := range []Range{days, q.wholeMinutes()} {
		scanned, err := Usage(ctx, ledger, UsageQuery{Range: r, Org: q.Org, Meter: q.Meter, Aggregate: Count})
		if err != nil || scanned.Total <= maxScanned {
			return err
		}
	}
	return &QueryError{"from", fmt.Sprintf(
		"metadata is read from raw events, and the range has more than %d; name an org or a meter, or shorten it", maxScanned)}
}
