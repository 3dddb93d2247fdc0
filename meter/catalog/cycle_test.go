package catalog_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// instant reads a date, which stands for its midnight in UTC, or RFC 3339.
func instant(t *testing.T, text string) time.Time {
	t.Helper()
	if len(text) == len(time.DateOnly) {
		text += "T00:00:00Z"
	}
	return Must(time.Parse(time.RFC3339, text))(t)
}

func TestBillingWindows(t *testing.T) {
	const period, month = catalog.BillingPeriod, catalog.BillingMonth
	for _, c := range []struct {
		name                   string
		per                    catalog.Per
		months                 int
		anchor, at, start, end string
	}{
		{"31st, to 28 February", period, 1, "2027-01-31", "2027-02-27", "2027-01-31", "2027-02-28"},
		{"31st, from 28 February", period, 1, "2027-01-31", "2027-02-28", "2027-02-28", "2027-03-31"},
		{"31st, to 29 February", period, 1, "2027-01-31", "2028-02-28", "2028-01-31", "2028-02-29"},
		{"31st, from 29 February", period, 1, "2027-01-31", "2028-03-30", "2028-02-29", "2028-03-31"},
		{"31st, to 30 April", period, 1, "2027-01-31", "2027-03-31", "2027-03-31", "2027-04-30"},
		{"31st, from 30 April", period, 1, "2027-01-31", "2027-04-30", "2027-04-30", "2027-05-31"},
		{"30th, from 29 February", period, 1, "2028-01-30", "2028-02-29", "2028-02-29", "2028-03-30"},
		{"30th, from 30 March", period, 1, "2028-01-30", "2028-03-30", "2028-03-30", "2028-04-30"},
		{"just before the time of day", period, 1, "2027-01-15T14:30:05Z", "2027-02-15T14:30:04.999999999Z", "2027-01-15T14:30:05Z", "2027-02-15T14:30:05Z"},
		{"at the time of day", period, 1, "2027-01-15T14:30:05Z", "2027-02-15T14:30:05Z", "2027-02-15T14:30:05Z", "2027-03-15T14:30:05Z"},
		{"anchor in another zone", period, 1, "2027-02-01T05:00:00+09:00", "2027-03-01", "2027-02-28T20:00:00Z", "2027-03-31T20:00:00Z"},
		{"yearly from 29 February", period, 12, "2028-02-29", "2029-02-27", "2028-02-29", "2029-02-28"},
		{"yearly, between leap years", period, 12, "2028-02-29", "2029-02-28", "2029-02-28", "2030-02-28"},
		{"yearly, back to 29 February", period, 12, "2028-02-29", "2032-02-28", "2031-02-28", "2032-02-29"},
		{"quarterly", period, 3, "2026-11-30", "2027-04-01", "2027-02-28", "2027-05-30"},
		{"month of an annual cycle", month, 12, "2027-01-31", "2027-07-04", "2027-06-30", "2027-07-31"},
		{"last month of an annual cycle", month, 12, "2027-01-31", "2028-01-30", "2027-12-31", "2028-01-31"},
		{"just before the anchor", period, 1, "2027-03-31", "2027-03-30T23:59:59Z", "2027-02-28", "2027-03-31"},
		{"years before the anchor", period, 12, "2027-03-15", "2025-01-01", "2024-03-15", "2025-03-15"},
		{"calendar month ignores the cycle", catalog.Month, 12, "2027-01-15", "2027-03-20", "2027-03-01", "2027-04-01"},
		{"calendar year ignores the cycle", catalog.Year, 1, "2027-02-15", "2027-03-20", "2027-01-01", "2028-01-01"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := c.per.At(instant(t, c.at), catalog.Cycle{Anchor: instant(t, c.anchor), Months: c.months})
			Equal(t, "window", got, catalog.Window{Start: instant(t, c.start), End: instant(t, c.end)})
		})
	}
}

func TestZeroCycleIsTheCalendarMonth(t *testing.T) {
	for _, per := range []catalog.Per{catalog.BillingPeriod, catalog.BillingMonth} {
		got := per.At(instant(t, "2028-02-29T23:59:59Z"), catalog.Cycle{})
		Equal(t, string(per), got, catalog.Window{Start: instant(t, "2028-02-01"), End: instant(t, "2028-03-01")})
	}
}

func TestRollingAndSpanRoundTrip(t *testing.T) {
	for span, name := range map[time.Duration]catalog.Per{
		time.Second: "rolling 1s", 61 * time.Second: "rolling 61s", 90 * time.Minute: "rolling 90m",
		36 * time.Hour: "rolling 36h", 7 * day: "rolling 7d", 366*day - time.Second: "rolling 31622399s",
	} {
		Equal(t, "name", catalog.Rolling(span), name)
		Equal(t, "span", name.Span(), span)
		Equal(t, "end", name.At(instant(t, "2027-01-01"), catalog.Cycle{}).End, time.Time{})
	}
	Equal(t, "fraction", catalog.Rolling(time.Minute+time.Millisecond), "rolling 1m")
	for _, per := range []catalog.Per{"", catalog.Hour, catalog.Month, catalog.Lifetime, catalog.BillingPeriod, catalog.BillingMonth} {
		Equal(t, string(per), per.Span(), 0)
	}
}

// steppedWindow walks day by day from a renewal long before the anchor, and
// shares no arithmetic with the code under test.
func steppedWindow(anchor time.Time, months int, at time.Time) catalog.Window {
	const yearsBack = 12 // a whole number of periods of each length tested
	date := time.Date(anchor.Year()-yearsBack, anchor.Month(), 1, anchor.Hour(), anchor.Minute(), anchor.Second(), 0, time.UTC)
	var start time.Time
	for monthsPassed := 0; ; date = date.Add(day) {
		lastOfMonth := date.Add(day).Day() == 1
		renewalDay := date.Day() == anchor.Day() || lastOfMonth && date.Day() < anchor.Day()
		if renewalDay && monthsPassed%months == 0 {
			if date.After(at) {
				return catalog.Window{Start: start, End: date}
			}
			start = date
		}
		if lastOfMonth {
			monthsPassed++
		}
	}
}

func TestBillingWindowsMatchAStepByStepWalk(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	within := func(span time.Duration) time.Duration { return time.Duration(random.Int64N(int64(span))) }
	for range 500 {
		// Half of the anchors are at a month's end, and some walks pass 2100, which has no leap day.
		first := time.Date(2020+random.IntN(85), time.Month(1+random.IntN(12)), 1, 0, 0, 0, 0, time.UTC)
		anchor := first.Add(-within([]time.Duration{4 * day, 31 * day}[random.IntN(2)])).Truncate(time.Second)
		cycle := catalog.Cycle{Anchor: anchor, Months: []int{1, 2, 3, 6, 12, 24, 36}[random.IntN(7)]}
		at := anchor.Add(within(3000*day) - 1000*day)
		for per, months := range map[catalog.Per]int{catalog.BillingPeriod: cycle.Months, catalog.BillingMonth: 1} {
			want := steppedWindow(anchor, months, at)
			for _, inside := range []time.Time{at, want.Start, want.End.Add(-time.Nanosecond)} {
				Equal(t, fmt.Sprint(per, " of ", cycle, " at ", inside), per.At(inside, cycle), want)
			}
		}
	}
}
