package billing

import (
	"slices"
	"strings"

	"github.com/shopspring/decimal"
)

// Money is an amount in a currency's main unit: dollars, or yen.
type Money struct {
	Amount   string `json:"amount" doc:"A decimal, such as 59.00."`
	Currency string `json:"currency"`
}

// UGX and ISK have no minor unit either, but Stripe counts them in hundredths.
var (
	noDecimals    = strings.Fields("bif clp djf gnf jpy kmf krw mga pyg rwf vnd vuv xaf xof xpf")
	threeDecimals = strings.Fields("bhd jod kwd omr tnd")
)

// DecimalPlaces is how many decimal places Stripe's amounts in a currency have.
func DecimalPlaces(currency string) int32 {
	switch currency = strings.ToLower(currency); {
	case slices.Contains(noDecimals, currency):
		return 0
	case slices.Contains(threeDecimals, currency):
		return 3
	default:
		return 2
	}
}

// MoneyFromMinor reads one of Stripe's amounts, which count minor units such as cents.
func MoneyFromMinor(amount int64, currency string) Money {
	places := DecimalPlaces(currency)
	return Money{decimal.New(amount, -places).StringFixed(places), strings.ToLower(currency)}
}
