package control

import (
	"cmp"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // so that tz works where the system has no zone files

	"github.com/tollgate-gw/tollgate/gateway/control/internal/input"
	"github.com/tollgate-gw/tollgate/rollup"
)

// parseRange is by default the current month, or the month that ends at to.
func parseRange(from, to, tz string, now time.Time) (r rollup.Range, zone *time.Location, err error) {
	if zone, err = time.LoadLocation(tz); err != nil || tz == "Local" {
		return r, nil, badField("tz", fmt.Sprintf("%q is not an IANA time zone; write one like Asia/Tokyo", tz))
	}
	monthOf := func(t time.Time, ahead time.Month) string {
		year, month, _ := t.In(zone).Date()
		return time.Date(year, month+ahead, 1, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
	}
	if r.To, err = parseInstant("to", cmp.Or(to, monthOf(now, 1)), zone); err != nil {
		return r, nil, err
	}
	if r.From, err = parseInstant("from", cmp.Or(from, monthOf(r.To.Add(-1), 0)), zone); err == nil && !r.From.Before(r.To) {
		err = badField("to", "must be later than from, since it is exclusive; give both")
	}
	return r, zone, err
}

func parseInstant(field, text string, zone *time.Location) (time.Time, error) {
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return rollup.StartOfDay(date.Year(), date.Month(), date.Day(), zone), nil
	}
	// An offset's + arrives as a space unless it was escaped.
	t, err := time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+"))
	if err != nil {
		return t, badField(field, fmt.Sprintf("%.64q is not a time; write 2026-06-01 or 2026-06-01T00:00:00Z", text))
	}
	return t, nil
}

func parseDays(days input.Days, now time.Time) (rollup.Range, error) {
	for _, given := range [][2]string{{"from", days.From}, {"to", days.To}} {
		if date, err := time.Parse(time.DateOnly, given[1]); given[1] != "" && (err != nil || date.Year() < 2000 || date.Year() > 2100) {
			return rollup.Range{}, badField(given[0], fmt.Sprintf("%.64q is not a day from 2000 to 2100; write one like 2027-03-01", given[1]))
		}
	}
	r, _, err := parseRange(days.From, days.To, "UTC", now)
	return r, err
}

func optionalInstant(field, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	t, err := parseInstant(field, text, time.UTC)
	if err == nil && (t.Year() < 1970 || t.Year() >= 2100) {
		err = badField(field, "use a time from 1970 to 2099")
	}
	return t, err
}

// givenTime is zero only for a time that was left out. The year 1, which the
// engine would read as not set, becomes a time that it refuses as too early.
func givenTime(t *time.Time) time.Time {
	if t != nil && t.Year() <= 1 {
		return time.Unix(0, 0)
	}
	return orEmpty(t)
}
