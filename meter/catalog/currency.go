package catalog

import (
	"slices"
	"strings"

	"golang.org/x/text/currency"
)

const defaultCurrency = "usd"

// newerCurrencies are missing from the library's table.
var newerCurrencies = []string{"mru", "sle", "uyw", "ved", "ves", "xcg", "zwg"}

func readCurrency(v value) string {
	text, ok := v.text()
	if !ok {
		return defaultCurrency
	}
	code := strings.ToLower(text)
	if _, err := currency.ParseISO(code); err != nil && !slices.Contains(newerCurrencies, code) {
		v.fail("write three letters, such as usd or eur", "%s is %.64q, which is not an ISO 4217 code", v, text)
	}
	return code
}
