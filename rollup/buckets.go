package rollup

import (
	"cmp"
	"fmt"
	"sort"
	"time"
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

func (q *UsageQuery) buckets() ([]Range, error) {
	if q.Window == WholeRange {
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

// splitByGrain splits the buckets into whole months, then days, hours and minutes,
// and leaves the rest to raw events.
func splitByGrain(buckets []Range) map[Grain][]Range {
	byGrain := map[Grain][]Range{}
	var split func(r Range, coarsest int)
	split = func(r Range, coarsest int) {
		if !r.From.Before(r.To) {
			return
		}
		grain, whole := Raw, r
		if coarsest >= 0 {
			grain = grains[coarsest]
			whole = Range{time.Unix(grain.Next(r.From.Add(-1).Unix()), 0), time.Unix(grain.Floor(r.To.Unix()), 0)}
			if !whole.From.Before(whole.To) {
				split(r, coarsest-1)
				return
			}
		}
		split(Range{r.From, whole.From}, coarsest-1)
		if ranges := byGrain[grain]; len(ranges) > 0 && ranges[len(ranges)-1].To.Equal(whole.From) {
			ranges[len(ranges)-1].To = whole.To
		} else {
			byGrain[grain] = append(ranges, whole)
		}
		split(Range{whole.To, r.To}, coarsest-1)
	}
	for _, bucket := range buckets {
		split(bucket, len(grains)-1)
	}
	return byGrain
}

// steps returns the longest even steps, in seconds, of which none straddles an
// edge between buckets, and a start for them that is before the first bucket.
// They let a ledger add up a zone's days without knowing the zone.
func steps(buckets []Range) (origin, step int64) {
	const forEver = 1 << 33
	if len(buckets) == 1 {
		return 0, forEver
	}
	edge := buckets[0].To.Unix()
	for _, b := range buckets[1 : len(buckets)-1] {
		for rest := b.To.Unix() - edge; rest != 0; {
			step, rest = rest, step%rest
		}
	}
	step = cmp.Or(step, forEver)
	return edge - ((edge-buckets[0].From.Unix())/step+1)*step, step
}

// bucketAt finds the bucket of a step. All but the last end on a whole second.
func bucketAt(buckets []Range, start int64) int {
	return sort.Search(len(buckets)-1, func(i int) bool { return start < buckets[i].To.Unix() })
}

// wholeMinutes widens a range to them.
func (r Range) wholeMinutes() Range {
	return Range{r.From.Truncate(time.Minute), r.To.Add(time.Minute - 1).Truncate(time.Minute)}
}
