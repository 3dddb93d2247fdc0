package catalog

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/shopspring/decimal"
)

const (
	// maxPricePlaces is what Stripe takes.
	maxPricePlaces  = 12
	maxNumberLength = 40
	unlimitedWord   = "unlimited"
	digits          = "0123456789"

	dottedFault = "%s is %.64q, where the point could mark thousands or a fraction"
	dottedMend  = "leave out the point for thousands, or add a 0 to the fraction"
)

var (
	// Exponents are short because comparing a decimal multiplies it out.
	plainNumber    = regexp.MustCompile(`^[+-]?(\d+(_\d+)*(\.\d+)?|\.\d+)([eE][+-]?\d{1,2})?$`)
	groupedNumber  = regexp.MustCompile(`^[+-]?([1-9]\d{0,2}((,\d{3})+|( \d{3})+|(['’]\d{3})+)|[1-9]\d?(,\d\d)+,\d{3})$`)
	dottedNumber   = regexp.MustCompile(`^[+-]?[1-9]\d{0,2}(\.\d{3})+$`)
	leadingZero    = regexp.MustCompile(`^[+-]?0[\d_]+$`)
	suffixedNumber = regexp.MustCompile(`^\d[\d_,. ]*[\pL/]+$`)
	ungroup        = strings.NewReplacer(",", "", " ", "", "'", "", "’", "", "_", "")
)

func parseDecimal(text string) (decimal.Decimal, bool) {
	if len(text) > maxNumberLength || !plainNumber.MatchString(text) {
		return decimal.Decimal{}, false
	}
	number, err := decimal.NewFromString(ungroup.Replace(text))
	return number, err == nil
}

// whole reads a whole number from least to most.
func (v value) whole(least, most int64) (int64, bool) {
	return v.wholeOr("", least, most)
}

// limit reads a number of units, or "unlimited".
func (v value) limit() (int64, bool) {
	if v.readable() && strings.EqualFold(v.Text, unlimitedWord) {
		return Unlimited, true
	}
	return v.wholeOr(`, or "unlimited"`, 0, MaxLimit)
}

// wholeOr refuses any spelling that two readers would take for two numbers.
func (v value) wholeOr(alternative string, least, most int64) (int64, bool) {
	text, ok := v.text()
	if !ok {
		return 0, false
	}
	plain := text
	if groupedNumber.MatchString(text) {
		plain = ungroup.Replace(text)
	}
	number, ok := parseDecimal(plain)
	mend := fmt.Sprintf("write a whole number from %d to %d%s", least, most, alternative)
	switch {
	case leadingZero.MatchString(text):
		v.fail("leave out the leading zero", "%s is %.64q, which some YAML readers take for octal", v, text)
	case dottedNumber.MatchString(text):
		v.fail("write a whole number without the point", dottedFault, v, text)
	case suffixedNumber.MatchString(text):
		v.fail("write out every digit, with no unit or suffix, as in 10_000", "%s is %.64q, which is not a whole number", v, text)
	case !ok || !number.IsInteger():
		v.fail(mend, "%s is %.64q, which is not a whole number", v, text)
	case number.LessThan(decimal.NewFromInt(least)) || number.GreaterThan(decimal.NewFromInt(most)):
		v.fail(mend, "%s is %s, which is out of range", v, text)
	default:
		return number.IntPart(), true
	}
	return 0, false
}

// amount is price for a sum that could be in the thousands.
func (v value) amount() decimal.NullDecimal {
	if v.readable() && dottedNumber.MatchString(v.Text) {
		v.fail(dottedMend, dottedFault, v, v.Text)
		return decimal.NullDecimal{}
	}
	return v.price()
}

// price reads money from its text, so that no float ever rounds it.
func (v value) price() decimal.NullDecimal {
	text, ok := v.text()
	if !ok {
		return decimal.NullDecimal{}
	}
	number, ok := parseDecimal(text)
	switch {
	case !ok:
		v.fail(`write digits and a decimal point, with no comma or currency, such as "0.002"`, "%s is %.64q, which is not a decimal number", v, text)
	case number.IsNegative():
		v.fail("write 0 or more", "%s is %s, which is negative", v, text)
	case !number.Equal(number.Truncate(maxPricePlaces)):
		v.fail("round it", "%s is %s, which has more than %d decimal places", v, text, maxPricePlaces)
	default:
		return decimal.NewNullDecimal(number)
	}
	return decimal.NullDecimal{}
}
