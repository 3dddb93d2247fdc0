package rollup

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// The largest question that is answered.
const (
	maxBuckets  = 1_500
	maxRows     = 100_000
	maxSums     = 1_000_000  // read from the ledger for one answer
	maxScanned  = 10_000_000 // raw events behind a question about metadata
	maxTop      = 1_000
	maxTopBytes = 128_000 // their names go into a query, whose length ClickHouse limits
	maxFilters  = 16
)

// A UsageQuery asks for figures in a range, in buckets of a time zone.
type UsageQuery struct {
	Range
	Measure Measure // Used by default
	Org     string  // empty for all
	Meter   string  // empty for all, except with Levels
	Filters []Filter
	Window  Window
	Zone    *time.Location // UTC when nil
	GroupBy Dimension
	Top     int // if set, only this many groups: those with the largest figures over the whole range

	// Aggregate is by default the first that the measure allows.
	Aggregate Aggregate
	// Of is what is aggregated in place of the quantity: a metadata key, or for
	// Distinct any dimension.
	Of Dimension
}

// A QueryError is a fault in the question, not in the ledger.
type QueryError struct {
	Field  string
	Reason string
}

func (e *QueryError) Error() string { return e.Field + ": " + e.Reason }

// allowed says what can be asked of each measure. Used has metadata too.
var allowed = map[Measure]struct {
	aggregates []Aggregate
	dimensions []Dimension
}{
	Used: {
		[]Aggregate{SumOf, Count, Average, Minimum, Maximum, Latest, Distinct, P50, P90, P95, P99},
		[]Dimension{ByOrg, ByMeter, ByRoute, ByKey, ByStatus, ByStatusClass},
	},
	Levels:         {[]Aggregate{Maximum, Minimum, Latest}, []Dimension{ByOrg, ByMeter}},
	Refusals:       {[]Aggregate{Count, SumOf, Distinct}, []Dimension{ByOrg, ByRoute, ByStatus, ByStatusClass, ByCause}},
	UpstreamErrors: {[]Aggregate{Count, SumOf, Distinct}, []Dimension{ByOrg, ByRoute, ByStatus, ByStatusClass, ByCause}},
	Latency:        {[]Aggregate{P95, P50, P90, P99, Minimum, Maximum, Count}, []Dimension{ByOrg, ByRoute, ByStatus, ByStatusClass}},
}

// resolve checks the query, fills in its defaults, and moves Org and Meter
// into its filters.
func (q *UsageQuery) resolve() error {
	q.Measure = cmp.Or(q.Measure, Used)
	if err := q.checkShape(); err != nil {
		return err
	}
	q.Filters = slices.Clone(q.Filters)
	for _, f := range []Filter{{ByOrg, []string{q.Org}}, {ByMeter, []string{q.Meter}}} {
		if f.Values[0] != "" {
			q.Filters = append(q.Filters, f)
		}
	}
	err := cmp.Or(q.checkDimension("group_by", q.GroupBy), q.checkDimension("of", q.Of), q.resolveAggregate())
	for _, f := range q.Filters {
		if f.Dimension == ByNothing || len(f.Values) == 0 {
			return &QueryError{"filters", "each needs a dimension and a value"}
		}
		err = cmp.Or(err, q.checkDimension(string(f.Dimension), f.Dimension))
	}
	if q.Measure != Used { // there are no raw events to split a minute with
		q.Range = q.wholeMinutes()
	}
	return err
}

func (q *UsageQuery) checkShape() error {
	switch {
	case allowed[q.Measure].aggregates == nil:
		return notOneOf("measure", q.Measure, Used, Levels, Refusals, UpstreamErrors, Latency)
	case !slices.Contains([]Window{WholeRange, PerMinute, PerHour, PerDay, PerWeek, PerMonth}, q.Window):
		return notOneOf("window", q.Window, PerMinute, PerHour, PerDay, PerWeek, PerMonth)
	case q.From.Before(earliest):
		return &QueryError{"from", "must not be before 1970"}
	case q.To.After(latest):
		return &QueryError{"to", "must not be after 2100-01-01"}
	case !q.From.Before(q.To):
		return &QueryError{"to", fmt.Sprintf("must be later than from, but is %s while from is %s; give both",
			q.To.UTC().Format(time.RFC3339), q.From.UTC().Format(time.RFC3339))}
	case q.Top < 0 || q.Top > maxTop:
		return &QueryError{"top", fmt.Sprintf("must be between 1 and %d", maxTop)}
	case q.Top > 0 && q.GroupBy == ByNothing:
		return &QueryError{"top", "needs group_by, to say what is ranked"}
	case len(q.Filters) > maxFilters:
		return &QueryError{"filters", fmt.Sprintf("give at most %d", maxFilters)}
	case q.Measure == Levels && q.Meter == "":
		return &QueryError{"meter", "must name the gauge whose level is wanted"}
	}
	return nil
}

func (q *UsageQuery) checkDimension(field string, d Dimension) error {
	choices := allowed[q.Measure].dimensions
	if key, ok := d.MetadataKey(); d == ByNothing || slices.Contains(choices, d) || (ok && key != "" && q.Measure == Used) {
		return nil
	}
	if q.Measure == Used {
		choices = append(slices.Clip(choices), ByMetadata("KEY"))
	}
	err := notOneOf(field, d, choices...)
	err.Reason += ", which are what " + string(q.Measure) + " is kept by"
	return err
}

func (q *UsageQuery) resolveAggregate() error {
	choices := allowed[q.Measure].aggregates
	q.Aggregate = cmp.Or(q.Aggregate, choices[0])
	_, ofMetadata := q.Of.MetadataKey()
	switch {
	case !slices.Contains(choices, q.Aggregate):
		err := notOneOf("aggregate", q.Aggregate, choices...)
		err.Reason += ", which are what " + string(q.Measure) + " has"
		return err
	case q.Aggregate == Distinct && q.Of == ByNothing:
		return &QueryError{"of", "must say whose distinct values are counted, such as org or metadata.KEY"}
	case q.Aggregate != Distinct && q.Of != ByNothing && !ofMetadata:
		return &QueryError{"of", fmt.Sprintf("%s is no number, so only its distinct values can be counted", q.Of)}
	case percentiles[q.Aggregate] > 0 && q.Measure == Used && !ofMetadata:
		return &QueryError{"aggregate", "percentiles are of latency or of a metadata key, not of the quantity"}
	}
	if q.Measure == Latency {
		q.Of = ByCause // the label
	}
	return nil
}

// Dimensions lists all that the query groups by, aggregates or filters by.
func (q *UsageQuery) Dimensions() []Dimension {
	all := []Dimension{q.GroupBy, q.Of}
	for _, f := range q.Filters {
		all = append(all, f.Dimension)
	}
	return all
}

func isMetadata(d Dimension) bool {
	_, ok := d.MetadataKey()
	return ok
}

func notOneOf[T ~string](field string, got T, choices ...T) *QueryError {
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
	}
	return &QueryError{field, fmt.Sprintf("%.80q is not one of %s", got, strings.Join(names, ", "))}
}
