package catalog

import (
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/shopspring/decimal"
)

const (
	day         = 24 * time.Hour
	maxDuration = 3650 * day
)

const durationCount = `\d{1,20}(?:_\d{3}){0,6}(?:\.\d{1,20})?|\.\d{1,20}`

var (
	durationTerm = regexp.MustCompile(`^(` + durationCount + `) *(\pL+) *`)
	// 1.095 days may be three years. Go's own units keep Go's meaning.
	dottedDays   = regexp.MustCompile(`(?i)^[1-9]\d{0,2}\.\d{3} *[dw]`)
	calendarUnit = regexp.MustCompile(`^[\d. ]*(M|(?i:mo|mos|months?|y|yrs?|years?))$`)
)

var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond,
	"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond,
	"ms": time.Millisecond, "millisecond": time.Millisecond, "milliseconds": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day,
	"w": 7 * day, "week": 7 * day, "weeks": 7 * day,
}

func durationUnit(word string) (time.Duration, bool) {
	if word == "M" {
		return 0, false // often a month
	}
	unit, ok := durationUnits[strings.ToLower(word)]
	return unit, ok
}

func nanoseconds(d time.Duration) decimal.Decimal { return decimal.NewFromInt(int64(d)) }

// parseNanoseconds reads Go's durations, days and weeks, units spelled out,
// and a unit alone as in "per: minute". A decimal cannot overflow.
func parseNanoseconds(text string) (total decimal.Decimal, ok bool) {
	if unit, alone := durationUnit(text); alone || text == "0" {
		return nanoseconds(unit), true
	}
	for text != "" {
		term := durationTerm.FindStringSubmatch(text)
		if term == nil {
			return total, false
		}
		count, err := decimal.NewFromString(ungroup.Replace(term[1]))
		unit, known := durationUnit(term[2])
		if err != nil || !known {
			return total, false
		}
		total = total.Add(count.Mul(nanoseconds(unit)))
		text = text[len(term[0]):]
	}
	return total, true
}

// durationOr reads a duration no shorter than least. It returns fallback for an
// absent value, and 0 for a mistake.
func (v value) durationOr(fallback, least time.Duration) time.Duration {
	if !v.given() {
		return fallback
	}
	text, ok := v.text()
	if !ok {
		return 0
	}
	total, ok := parseNanoseconds(text)
	switch {
	case calendarUnit.MatchString(text):
		v.fail("write days, such as 30d or 365d", "%s is %.64q, which is not a duration, since months and years vary in length", v, text)
	case dottedDays.MatchString(text):
		v.fail(dottedMend, dottedFault, v, text)
	case !ok:
		v.fail("write a number and a unit (ms, s, m, h, d or w), such as 30s or 1d12h", "%s is %.64q, which is not a duration", v, text)
	case total.GreaterThan(nanoseconds(maxDuration)):
		v.fail("write at most 3650d", "%s is %.64q, which is too long", v, text)
	case total.IntPart() < int64(least):
		v.fail("write at least "+least.String(), "%s is %.64q, which is too short", v, text)
	default:
		return time.Duration(total.IntPart())
	}
	return 0
}

// ParseDuration reads a duration as a catalog has it, such as 30s, 1d12h or 2 weeks.
func ParseDuration(text string) (time.Duration, error) {
	total, ok := parseNanoseconds(text)
	if !ok || text == "" || total.GreaterThan(nanoseconds(maxDuration)) {
		return 0, fmt.Errorf("%.64q is not a duration of up to 3650d; write a number and a unit (ms, s, m, h, d or w), such as 30s or 7d", text)
	}
	return time.Duration(total.IntPart()), nil
}
