package rollup

import (
	"context"

	"github.com/shopspring/decimal"
)

// levels answers for a gauge, which stays where it is until it moves: each
// bucket opens at the level that the one before closed at. A figure for
// several orgs is the sum of each one's own.
func (q *UsageQuery) levels(ctx context.Context, ledger Ledger, buckets []Range) (table, error) {
	byOrg := *q
	byOrg.GroupBy, byOrg.Aggregate = ByOrg, Latest
	withPast := append([]Range{{earliest, q.From}}, buckets...)
	sums, err := byOrg.sums(ctx, ledger, withPast)
	if err != nil {
		return table{}, err
	}
	moves := map[string][]*Sum{}
	for i := range sums {
		moves[sums[i].Group] = append(moves[sums[i].Group], &sums[i])
	}

	figures, total := map[string][]int64{}, int64(0)
	stats := make([]Stats, len(withPast))
	for org, own := range moves {
		group := map[Dimension]string{ByOrg: org, ByMeter: q.Meter}[q.GroupBy]
		if figures[group] == nil {
			if err := checkRows(len(figures)+1, buckets); err != nil && q.Top == 0 { // a ranking shows few of them
				return table{}, err
			}
			figures[group] = make([]int64, len(buckets))
		}
		clear(stats)
		for _, s := range own {
			stats[bucketAt(withPast, s.Start)].add(s.Stats)
		}
		var whole Stats
		for i := range buckets {
			stats[i+1].add(statsOf(stats[i].Latest, stats[i].Sequence))
			figures[group][i] += q.Aggregate.ofStats(stats[i+1])
			whole.add(stats[i+1])
		}
		total += q.Aggregate.ofStats(whole)
	}

	t := table{total: decimal.NewFromInt(total), groups: map[string][]decimal.Decimal{}}
	for group, row := range figures {
		for _, figure := range row {
			t.groups[group] = append(t.groups[group], decimal.NewFromInt(figure))
		}
	}
	return t, nil
}
