package catalog_test

import (
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func TestCalendarWindows(t *testing.T) {
	for _, c := range []struct {
		name           string
		per            catalog.Per
		at, start, end string
	}{
		{"February", catalog.Month, "2027-02-28T23:59:59.999999999Z", "2027-02-01T00", "2027-03-01T00"},
		{"leap February", catalog.Month, "2028-02-29T12:00:00Z", "2028-02-01T00", "2028-03-01T00"},
		{"day before a leap day", catalog.Day, "2028-02-28T12:00:00Z", "2028-02-28T00", "2028-02-29T00"},
		{"leap day", catalog.Day, "2028-02-29T12:00:00Z", "2028-02-29T00", "2028-03-01T00"},
		{"the 31st", catalog.Month, "2027-01-31T10:00:00Z", "2027-01-01T00", "2027-02-01T00"},
		{"first instant of a month", catalog.Month, "2027-03-01T00:00:00Z", "2027-03-01T00", "2027-04-01T00"},
		{"December", catalog.Month, "2026-12-31T23:59:59Z", "2026-12-01T00", "2027-01-01T00"},
		{"Monday", catalog.Week, "2026-12-21T00:00:00Z", "2026-12-21T00", "2026-12-28T00"},
		{"Sunday", catalog.Week, "2026-12-27T23:59:59Z", "2026-12-21T00", "2026-12-28T00"},
		{"week across a year end", catalog.Week, "2027-01-01T08:00:00Z", "2026-12-28T00", "2027-01-04T00"},
		{"end of a leap year", catalog.Year, "2028-12-31T23:59:59Z", "2028-01-01T00", "2029-01-01T00"},
		{"last hour of a year", catalog.Hour, "2026-12-31T23:30:00Z", "2026-12-31T23", "2027-01-01T00"},
		{"half-hour zone", catalog.Hour, "2027-01-01T05:15:00+05:30", "2026-12-31T23", "2027-01-01T00"},
		{"zone already in the next year", catalog.Year, "2027-01-01T05:00:00+09:00", "2026-01-01T00", "2027-01-01T00"},
	} {
		t.Run(c.name, func(t *testing.T) {
			hour := func(text string) time.Time { return Must(time.Parse("2006-01-02T15", text))(t) }
			got := c.per.At(Must(time.Parse(time.RFC3339, c.at))(t), catalog.Cycle{})
			Equal(t, "window", got, catalog.Window{Start: hour(c.start), End: hour(c.end)})
		})
	}
}

func TestLifetimeNeverEnds(t *testing.T) {
	Equal(t, "window", catalog.Lifetime.At(time.Date(2040, 5, 5, 0, 0, 0, 0, time.UTC), catalog.Cycle{}), catalog.Window{Start: time.Unix(0, 0)})
}
