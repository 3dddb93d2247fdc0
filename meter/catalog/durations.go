package catalog

import (
	"regexp"
	"strings"
	"time"

	"github.com/shopspring/decimal"
)

const (
	day         = 24 * time.Hour
	maxDuration = 3650 * day
)

var durationTerm = regexp.MustCompile(`^(\d{1,20}(?:\.\d{1,20})?|\.\d{1,20}) *(\pL+) *`)

func durationUnit(word string) (time.Duration, bool) {
	if word == "M" {
		return 0, false // often a month
	}
	switch strings.ToLower(word) {
	case "ns":
		return time.Nanosecond, true
	case "us", "µs", "μs":
		return time.Microsecond, true
	case "ms", "millisecond", "milliseconds":
		return time.Millisecond, true
	case "s", "sec", "secs", "second", "seconds":
		return time.Second, true
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute, true
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour, true
	case "d", "day", "days":
		return day, true
	case "w", "week", "weeks":
		return 7 * day, true
	default:
		return 0, false
	}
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
		count, err := decimal.NewFromString(term[1])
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
