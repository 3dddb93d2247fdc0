package usagefile

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// errNotTime follows the name and the text of a value.
var errNotTime = errors.New("cannot be read; write it like 2027-01-31T09:30:00Z, with the year in full")

var (
	unixTime = regexp.MustCompile(`^(\d{10})(?:(\d{3}|\d{6}|\d{9})|\.(\d{1,9}))?$`)
	// A date, and perhaps a time of day with its half and its zone.
	dateAndTime = regexp.MustCompile(`^(.+?)(?:(?:T|,? )(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?(?: UTC)?)?$`)
	yearLast    = regexp.MustCompile(`^(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4})$`)

	dateLayouts = []string{"2006-1-2", "2006/1/2", "2006.1.2", "20060102", "2 Jan 2006", "2-Jan-2006", "2 January 2006", "Jan 2, 2006", "January 2, 2006"}
)

func (o *Options) parseTime(text string) (time.Time, error) {
	if t, err := time.Parse(time.RFC3339, text); err == nil {
		return t, nil
	}
	if found := unixTime.FindStringSubmatch(text); found != nil {
		seconds, _ := strconv.ParseInt(found[1], 10, 64) // the pattern has checked both
		nanos, _ := strconv.ParseInt((found[2] + found[3] + "000000000")[:9], 10, 64)
		return time.Unix(seconds, nanos), nil
	}
	found := dateAndTime.FindStringSubmatch(strings.ToUpper(strings.Join(strings.FieldsFunc(text, blank), " ")))
	if found == nil {
		return time.Time{}, errNotTime
	}
	date, err := o.parseDate(found[1])
	if err != nil {
		return date, err
	}
	clock, err := firstLayout(found[2]+found[3], "", "15:04:05", "15:04", "3:04:05PM", "3:04PM")
	if err != nil {
		return clock, err
	}
	wall := time.Date(date.Year(), date.Month(), date.Day(), clock.Hour(), clock.Minute(), clock.Second(), clock.Nanosecond(), time.UTC)
	if found[4] == "" {
		return o.inZone(wall)
	}
	zone, err := firstLayout(found[4], "Z07:00", "Z0700", "Z07", "UTC", "GMT")
	_, offset := zone.Zone()
	return wall.Add(-time.Duration(offset) * time.Second), err
}

func firstLayout(text string, layouts ...string) (time.Time, error) {
	for _, layout := range layouts {
		if t, err := time.Parse(layout, text); err == nil {
			return t, nil
		}
	}
	return time.Time{}, errNotTime
}

func (o *Options) parseDate(text string) (time.Time, error) {
	found := yearLast.FindStringSubmatch(text)
	if found == nil {
		return firstLayout(text, dateLayouts...)
	}
	text = strings.Join(found[1:], " ")
	dayFirst, notDayFirst := time.Parse("2 1 2006", text)
	monthFirst, notMonthFirst := time.Parse("1 2 2006", text)
	switch {
	case notDayFirst == nil && notMonthFirst == nil && o.DateOrder == "" && !dayFirst.Equal(monthFirst):
		return time.Time{}, fmt.Errorf("could be %s or %s; give --date-order dmy or --date-order mdy", dayFirst.Format("2 January"), monthFirst.Format("2 January"))
	case notDayFirst == nil && o.DateOrder != "mdy":
		return dayFirst, nil
	case notMonthFirst == nil && o.DateOrder != "dmy":
		return monthFirst, nil
	case o.DateOrder != "":
		return time.Time{}, fmt.Errorf("is no date under --date-order %s", o.DateOrder)
	default:
		return time.Time{}, errNotTime
	}
}

// inZone finds the one instant at which the zone's clocks showed a time.
func (o *Options) inZone(wall time.Time) (at time.Time, err error) {
	if o.Zone == nil {
		return at, errors.New("has no zone; give the file's, such as --tz UTC or --tz Europe/Berlin")
	}
	for _, near := range []time.Time{wall.AddDate(0, 0, -1), wall.AddDate(0, 0, 1)} {
		_, offset := near.In(o.Zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second)
		if _, then := t.In(o.Zone).Zone(); then != offset {
			continue
		}
		if !at.IsZero() && !at.Equal(t) {
			return at, fmt.Errorf("came twice in %s, as the clocks went back; add its offset, such as %s", o.Zone, t.In(o.Zone).Format("-07:00"))
		}
		at = t
	}
	if at.IsZero() {
		return at, fmt.Errorf("never came in %s, as the clocks went forward; check --tz, or add its offset", o.Zone)
	}
	return at, nil
}
