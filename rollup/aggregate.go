package rollup

import (
	"cmp"
	"slices"

	"github.com/shopspring/decimal"
)

// An Aggregate makes one figure of many. Of nothing, each makes 0.
type Aggregate string

// The aggregates. Of a metadata key, all but Distinct pass over the events in
// which it is no number.
const (
	SumOf    Aggregate = "sum"
	Count    Aggregate = "count"
	Average  Aggregate = "avg"
	Minimum  Aggregate = "min"
	Maximum  Aggregate = "max"
	Latest   Aggregate = "latest"
	Distinct Aggregate = "distinct" // values that are not empty
	P50      Aggregate = "p50"
	P90      Aggregate = "p90"
	P95      Aggregate = "p95"
	P99      Aggregate = "p99"
)

var percentiles = map[Aggregate]int64{P50: 50, P90: 90, P95: 95, P99: 99}

const (
	averagePlaces = 6
	// Arithmetic on 1e999999999 would never end.
	maxNumberDigits = 64
)

// figure aggregates rows of the ledger. All arithmetic but whole sums is done
// here, in decimal, so that every ledger gives the same digits.
func (q *UsageQuery) figure(sums []*Sum) decimal.Decimal {
	switch {
	case len(sums) == 0:
		return decimal.Zero
	case q.Aggregate == Distinct:
		seen := map[string]bool{"": true}
		for _, s := range sums {
			seen[s.Split] = true
		}
		return decimal.NewFromInt(int64(len(seen) - 1))
	case q.Of != ByNothing:
		return q.Aggregate.ofNumbers(numbersIn(sums))
	}
	var all Stats
	for _, s := range sums {
		all.add(s.Stats)
	}
	if q.Aggregate == Average {
		return decimal.NewFromInt(all.Quantity).DivRound(decimal.NewFromInt(all.Events), averagePlaces)
	}
	return decimal.NewFromInt(q.Aggregate.ofStats(all))
}

func (a Aggregate) ofStats(s Stats) int64 {
	switch a {
	case Count:
		return s.Events
	case Minimum:
		return s.Min
	case Maximum:
		return s.Max
	case Latest:
		return s.Latest
	default:
		return s.Quantity
	}
}

// A number is a value, and how often and how lately it came.
type number struct {
	value            decimal.Decimal
	events, sequence int64
}

func numbersIn(sums []*Sum) (numbers []number) {
	for _, s := range sums {
		if len(s.Split) > maxNumberDigits {
			continue
		}
		if value, err := decimal.NewFromString(s.Split); err == nil && value.Exponent() <= maxNumberDigits && value.Exponent() >= -maxNumberDigits {
			numbers = append(numbers, number{value, s.Events, s.Sequence})
		}
	}
	return numbers
}

func (a Aggregate) ofNumbers(numbers []number) decimal.Decimal {
	if len(numbers) == 0 {
		return decimal.Zero
	}
	byValue := func(a, b number) int { return a.value.Cmp(b.value) }
	var events int64
	for _, n := range numbers {
		events += n.events
	}
	switch a {
	case Count:
		return decimal.NewFromInt(events)
	case Minimum:
		return slices.MinFunc(numbers, byValue).value
	case Maximum:
		return slices.MaxFunc(numbers, byValue).value
	case Latest:
		return slices.MaxFunc(numbers, func(a, b number) int { return cmp.Or(cmp.Compare(a.sequence, b.sequence), byValue(a, b)) }).value
	case SumOf, Average:
		var sum decimal.Decimal
		for _, n := range numbers {
			sum = sum.Add(n.value.Mul(decimal.NewFromInt(n.events)))
		}
		if a == Average {
			return sum.DivRound(decimal.NewFromInt(events), averagePlaces)
		}
		return sum
	}
	// A percentile is the least value that so many of the events do not exceed.
	slices.SortFunc(numbers, byValue)
	i := 0
	for rank := (events*percentiles[a] + 99) / 100; rank > numbers[i].events; i++ {
		rank -= numbers[i].events
	}
	return numbers[i].value
}
