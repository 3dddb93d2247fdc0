package billing_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
)

func TestAmountsKeepTheirCurrencysPlaces(t *testing.T) {
	for currency, want := range map[string]string{"usd": "59.00", "JPY": "5900", "isk": "59.00", "kwd": "5.900"} {
		Equal(t, currency, billing.MoneyFromMinor(5900, currency).Amount, want)
	}
}
