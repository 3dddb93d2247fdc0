// Package quantity reads amounts as people, programs and spreadsheets write
// them, so that a file and an event mean the same by one. It never guesses.
package quantity

import (
	"encoding/json"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Mark is what comes before a fraction. The other of the two groups digits.
type Mark string

// The marks. The empty one is not known.
const (
	Point Mark = "point"
	Comma Mark = "comma"
)

// ErrAmbiguous is for text such as 1,000 while the mark is not known. Like all
// errors here, it reads on from the value's name.
var ErrAmbiguous = errors.New("could have a thousands mark or a decimal one")

var (
	errNotWhole = errors.New("is not a whole number of 0 or more")
	errTooLarge = errors.New("is too large")
	errRounded  = errors.New("may have been rounded by a spreadsheet; write it out in digits")
)

// grouped matches a whole number under each mark. Groups are of three digits,
// or in India of two before the last.
var grouped = map[Mark]*regexp.Regexp{
	Point: regexp.MustCompile(`^\+?(\d+|[1-9]\d{0,2}(?:[, '’\x{a0}\x{202f}]\d{2,3})*[, '’\x{a0}\x{202f}]\d{3})(?:\.0*)?$`),
	Comma: regexp.MustCompile(`^\+?(\d+|[1-9]\d{0,2}(?:[. '’\x{a0}\x{202f}]\d{3})+)(?:,0*)?$`),
}

var (
	oneMark    = regexp.MustCompile(`^\+?[1-9]\d{0,2}[.,]\d{3}$`)
	scientific = regexp.MustCompile(`^([+-]?)(\d+)(?:[.,](\d*))?(?:[eE]([+-]?\d{1,3}))?$`)
	nonDigit   = regexp.MustCompile(`\D`)
)

// Parse reads a JSON number, or a JSON string that holds a number, as a whole
// number of 0 or more. Only a string's meaning can depend on the mark.
func Parse(value json.RawMessage, mark Mark) (int64, error) {
	text, quoted := unquote(value)
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n >= 0 {
		return n, nil
	}
	switch {
	case !quoted || strings.ContainsAny(text, "eE"):
		return parseScientific(text, quoted)
	case mark != "":
		return parseGrouped(text, mark)
	case oneMark.MatchString(text):
		return 0, ErrAmbiguous
	}
	if n, err := parseGrouped(text, Point); err == nil {
		return n, nil
	}
	return parseGrouped(text, Comma)
}

func unquote(value json.RawMessage) (text string, quoted bool) {
	if len(value) > 0 && value[0] == '"' && json.Unmarshal(value, &text) == nil {
		return strings.TrimSpace(text), true
	}
	return string(value), false
}

func parseGrouped(text string, mark Mark) (int64, error) {
	found := grouped[mark].FindStringSubmatch(text)
	if found == nil || len(slices.Compact(nonDigit.FindAllString(found[1], -1))) > 1 { // 1 000,000 is no million
		return 0, errNotWhole
	}
	return parseDigits(nonDigit.ReplaceAllString(found[1], ""))
}

// parseScientific moves the mark through the digits, so nothing is lost to floating point.
func parseScientific(text string, quoted bool) (int64, error) {
	found := scientific.FindStringSubmatch(text)
	if found == nil {
		return 0, errNotWhole
	}
	sign, whole, fraction := found[1], found[2], found[3]
	exponent, _ := strconv.Atoi(found[4]) // none is 0
	digits, zeros := strings.TrimLeft(whole+fraction, "0"), exponent-len(fraction)
	switch kept := len(digits) + zeros; {
	case digits == "":
		return 0, nil
	case sign == "-" || kept < len(strings.TrimRight(digits, "0")):
		return 0, errNotWhole
	case zeros <= 0:
		return parseDigits(digits[:kept])
	case quoted && fraction != "" && (len(digits) >= 6 || kept >= 12):
		// By itself, a spreadsheet shortens numbers of 12 digits or more, and shows at most six.
		return 0, errRounded
	default:
		return parseDigits(digits + strings.Repeat("0", zeros))
	}
}

func parseDigits(digits string) (int64, error) {
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil {
		return 0, errTooLarge
	}
	return n, nil
}

// Evidence learns the mark of values that were written together: "1,250,000"
// shows what "4,200" is.
type Evidence struct{ point, comma bool }

// Add takes note of a value that can be read under one mark only.
func (e *Evidence) Add(value json.RawMessage) {
	if text, quoted := unquote(value); quoted && strings.ContainsAny(text, ".,") && !oneMark.MatchString(text) {
		_, notPoint := parseGrouped(text, Point)
		_, notComma := parseGrouped(text, Comma)
		e.point, e.comma = e.point || notPoint == nil, e.comma || notComma == nil
	}
}

// Mark is empty unless some value has shown one mark, and none the other.
func (e *Evidence) Mark() Mark {
	switch {
	case e.point == e.comma:
		return ""
	case e.point:
		return Point
	default:
		return Comma
	}
}
