package rollup

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sort"
	"time"
)

// The largest question that [Usage] answers.
const (
	maxBuckets = 1_500
	maxRows    = 100_000
	maxSums    = 10 * maxRows
)

// A Window is the length of the buckets in a usage report. Weeks start on
// Monday.
type Window string

// The windows. WholeRange makes one bucket.
const (
	WholeRange Window = ""
	PerMinute  Window = "minute"
	PerHour    Window = "hour"
	PerDay     Window = "day"
	PerWeek    Window = "week"
	PerMonth   Window = "month"
)

// A UsageQuery asks for usage in a range, in buckets of a time zone.
type UsageQuery struct {
	Range
	Org     string // empty for all
	Meter   string // empty for all
	Window  Window
	GroupBy Dimension
	Zone    *time.Location // UTC when nil
}

// A UsageReport has a row for each bucket and group, zeros included, sorted by
// start and then group.
type UsageReport struct {
	Total int64      `json:"total"`
	Rows  []UsageRow `json:"rows"`
}

// A UsageRow is one group's usage in one bucket. The first bucket starts where
// the range does.
type UsageRow struct {
	Start time.Time `json:"start"`
	Group string    `json:"group"`
	Value int64     `json:"value"`
}

// A QueryError is a fault in the question, not in the ledger.
type QueryError struct {
	Field  string
	Reason string
}

func (e *QueryError) Error() string { return e.Field + ": " + e.Reason }

// Usage answers q from the coarsest rollups that fit each bucket, and from raw
// events only for a part of a minute.
func Usage(ctx context.Context, ledger Ledger, q UsageQuery) (UsageReport, error) {
	buckets, err := q.buckets()
	if err != nil {
		return UsageReport{}, err
	}
	tooMany := &QueryError{"group_by", fmt.Sprintf(
		"the answer is too large (at most %d rows); name an org or a meter, shorten the range or widen the window", maxRows)}
	values := map[string][]int64{}
	if q.GroupBy == ByNothing {
		values[""] = make([]int64, len(buckets))
	}
	for grain, ranges := range cover(buckets) {
		sums, err := ledger.Sum(ctx, SumQuery{
			Grain: grain, Ranges: ranges, Org: q.Org, Meter: q.Meter,
			GroupBy: q.GroupBy, ByStart: len(buckets) > 1, MaxRows: maxSums + 1,
		})
		if err != nil {
			return UsageReport{}, err
		}
		if len(sums) > maxSums {
			return UsageReport{}, tooMany
		}
		for _, sum := range sums {
			if values[sum.Group] == nil {
				if (len(values)+1)*len(buckets) > maxRows {
					return UsageReport{}, tooMany
				}
				values[sum.Group] = make([]int64, len(buckets))
			}
			// Every bucket but the last ends on a whole second.
			i := sort.Search(len(buckets)-1, func(i int) bool { return sum.Start < buckets[i].To.Unix() })
			values[sum.Group][i] += sum.Quantity
		}
	}

	report := UsageReport{Rows: make([]UsageRow, 0, len(values)*len(buckets))}
	groups := slices.Sorted(maps.Keys(values))
	for i, bucket := range buckets {
		for _, group := range groups {
			report.Total += values[group][i]
			report.Rows = append(report.Rows, UsageRow{bucket.From.UTC(), group, values[group][i]})
		}
	}
	return report, nil
}

func (q UsageQuery) buckets() ([]Range, error) {
	switch {
	case !slices.Contains([]Dimension{ByNothing, ByOrg, ByMeter, ByRoute, ByKey, ByStatus}, q.GroupBy):
		return nil, &QueryError{"group_by", fmt.Sprintf("%q is not one of org, meter, route, key, status", q.GroupBy)}
	case !slices.Contains([]Window{WholeRange, PerMinute, PerHour, PerDay, PerWeek, PerMonth}, q.Window):
		return nil, &QueryError{"window", fmt.Sprintf("%q is not one of minute, hour, day, week, month", q.Window)}
	case q.From.Before(earliest):
		return nil, &QueryError{"from", "must not be before 1970"}
	case q.To.After(latest):
		return nil, &QueryError{"to", "must not be after 2100-01-01"}
	case !q.From.Before(q.To):
		return nil, &QueryError{"to", fmt.Sprintf("must be later than from, but is %s while from is %s; give both",
			q.To.UTC().Format(time.RFC3339), q.From.UTC().Format(time.RFC3339))}
	case q.Window == WholeRange:
		return []Range{q.Range}, nil
	}
	var buckets []Range
	for from := q.From.In(cmp.Or(q.Zone, time.UTC)); from.Before(q.To); {
		if len(buckets) == maxBuckets {
			return nil, &QueryError{"window", fmt.Sprintf(
				"the range has more than %d %ss; shorten it or widen the window", maxBuckets, q.Window)}
		}
		next := q.Window.after(from)
		if next.After(q.To) {
			next = q.To
		}
		buckets = append(buckets, Range{from, next})
		from = next
	}
	return buckets, nil
}

// after is the start of the bucket that follows the one holding t, in t's zone.
func (w Window) after(t time.Time) time.Time {
	year, month, day := t.Date()
	switch w {
	case PerMinute:
		return t.Truncate(time.Minute).Add(time.Minute)
	case PerHour:
		// Counting on from t keeps both of the hours that a clock change repeats.
		return t.Truncate(time.Minute).Add(time.Duration(60-t.Minute()) * time.Minute)
	case PerWeek:
		return StartOfDay(year, month, day+7-(int(t.Weekday())+6)%7, t.Location())
	case PerMonth:
		return StartOfDay(year, month+1, 1, t.Location())
	default:
		return StartOfDay(year, month, day+1, t.Location())
	}
}

// StartOfDay is the first instant of a date in a zone. That is not always
// midnight: some zones skip it, or repeat it, when their clocks change.
func StartOfDay(year int, month time.Month, day int, zone *time.Location) time.Time {
	midnight := time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Unix()
	const furthest = 26 * 3600 // no zone is this far from UTC
	since := sort.Search(2*furthest, func(i int) bool {
		second := midnight - furthest + int64(i)
		_, offset := time.Unix(second, 0).In(zone).Zone()
		return second+int64(offset) >= midnight
	})
	return time.Unix(midnight-furthest+int64(since), 0).In(zone)
}

// cover splits the buckets into whole days, then whole hours, then whole
// minutes, and leaves the rest to raw events.
func cover(buckets []Range) map[Grain][]Range {
	covered := map[Grain][]Range{}
	var split func(r Range, coarsest int)
	split = func(r Range, coarsest int) {
		if !r.From.Before(r.To) {
			return
		}
		grain, whole := Raw, r
		if coarsest >= 0 {
			grain = grains[coarsest]
			size := time.Duration(grain) * time.Second
			whole = Range{r.From.Add(size - 1).Truncate(size), r.To.Truncate(size)}
			if !whole.From.Before(whole.To) {
				split(r, coarsest-1)
				return
			}
		}
		split(Range{r.From, whole.From}, coarsest-1)
		if ranges := covered[grain]; len(ranges) > 0 && ranges[len(ranges)-1].To.Equal(whole.From) {
			ranges[len(ranges)-1].To = whole.To
		} else {
			covered[grain] = append(ranges, whole)
		}
		split(Range{whole.To, r.To}, coarsest-1)
	}
	for _, bucket := range buckets {
		split(bucket, len(grains)-1)
	}
	return covered
}
