package rollup

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/shopspring/decimal"
)

// A GroupScanner is a [Ledger] that can rank any number of groups, since its
// reader need not keep them all. Without it, a ranking is of a million at most.
type GroupScanner interface {
	// ScanGroups yields every row of the queries, whatever their MaxRows, with
	// each group's rows together. The queries, of which there is at least one,
	// differ only in Grain and Ranges. It stops at yield's first error.
	ScanGroups(ctx context.Context, queries []SumQuery, yield func(Sum) error) error
}

type rankedGroup struct {
	name   string
	figure decimal.Decimal
}

// A ranking keeps the largest groups that it is given, largest first and then by name.
type ranking struct {
	size   int
	groups []rankedGroup
}

func (r *ranking) add(g rankedGroup) {
	place, _ := slices.BinarySearchFunc(r.groups, g, func(a, b rankedGroup) int {
		return cmp.Or(b.figure.Cmp(a.figure), cmp.Compare(a.name, b.name))
	})
	if place < r.size {
		r.groups = slices.Insert(r.groups[:min(len(r.groups), r.size-1)], place, g)
	}
}

// top finds the largest groups over the whole range, and the figure of all groups together.
func (q *UsageQuery) top(ctx context.Context, ledger Ledger) (groups []rankedGroup, total decimal.Decimal, err error) {
	r := ranking{size: q.Top}
	if q.Measure == Levels {
		whole, err := q.levels(ctx, ledger, []Range{q.Range})
		for name, figures := range whole.groups {
			r.add(rankedGroup{name, figures[0]})
		}
		return r.groups, whole.total, err
	}
	name, group, all := "", bySplit{}, bySplit{}
	endGroup := func() {
		if len(group) > 0 {
			r.add(rankedGroup{name, q.figure(group.sums())})
			group = bySplit{}
		}
	}
	err = q.scanGroups(ctx, ledger, func(s Sum) error {
		if s.Group != name {
			endGroup()
			name = s.Group
		}
		group.add(s)
		all.add(s)
		return checkSums(len(all))
	})
	endGroup()
	return r.groups, q.figure(all.sums()), err
}

// bySplit adds up the rows that have one value of what is aggregated.
type bySplit map[string]*Sum

func (b bySplit) add(s Sum) {
	if sum := b[s.Split]; sum != nil {
		sum.add(s.Stats)
	} else {
		b[s.Split] = new(s)
	}
}

func (b bySplit) sums() []*Sum { return slices.Collect(maps.Values(b)) }

func (q *UsageQuery) scanGroups(ctx context.Context, ledger Ledger, yield func(Sum) error) error {
	whole := []Range{q.Range}
	if scanner, ok := ledger.(GroupScanner); ok {
		queries := q.sumQueries(whole)
		if err := scanner.ScanGroups(ctx, queries, yield); err != nil {
			return err
		}
		return q.checkKept(ctx, ledger, queries)
	}
	sums, err := q.sums(ctx, ledger, whole)
	slices.SortFunc(sums, func(a, b Sum) int { return cmp.Compare(a.Group, b.Group) })
	for i := 0; i < len(sums) && err == nil; i++ {
		err = yield(sums[i])
	}
	return err
}
