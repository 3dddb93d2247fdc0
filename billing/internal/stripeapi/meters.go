package stripeapi

import (
	"fmt"

	"github.com/stripe/stripe-go/v76"
)

// The payload keys of a meter made with Stripe's defaults.
const (
	CustomerKey = "stripe_customer_id"
	ValueKey    = "value"
)

// CheckMeter refuses a meter that would misbill.
func CheckMeter(m *stripe.BillingMeter) error {
	if m.EventTimeWindow != "" || (m.DefaultAggregation != nil && m.DefaultAggregation.Formula != stripe.BillingMeterDefaultAggregationFormulaSum) ||
		(m.CustomerMapping != nil && m.CustomerMapping.EventPayloadKey != CustomerKey) ||
		(m.ValueSettings != nil && m.ValueSettings.EventPayloadKey != ValueKey) {
		return fmt.Errorf("the Stripe meter %q would misbill; replace it with one that sums %q by %q and has no hourly or daily window",
			m.EventName, ValueKey, CustomerKey)
	}
	return nil
}
