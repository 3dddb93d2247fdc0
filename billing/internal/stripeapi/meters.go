package stripeapi

import (
	"context"
	"fmt"
	"time"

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

// ActiveMeters returns them by event name.
func (c *Client) ActiveMeters(ctx context.Context) (map[string]*stripe.BillingMeter, error) {
	listed, err := All[stripe.BillingMeter](c.BillingMeters.List(&stripe.BillingMeterListParams{ListParams: Paged(ctx), Status: new("active")}))
	meters := map[string]*stripe.BillingMeter{}
	for _, m := range listed {
		meters[m.EventName] = m
	}
	return meters, err
}

// EventName remembers its answers, as a meter's event name never changes.
func (c *Client) EventName(ctx context.Context, meterID string) (string, error) {
	if name, known := c.eventNames.Get(meterID); known {
		return name, nil
	}
	m, err := c.BillingMeters.Get(meterID, &stripe.BillingMeterParams{Params: Params(ctx)})
	if err != nil {
		return "", err
	}
	c.eventNames.Add(meterID, m.EventName)
	return m.EventName, nil
}

// Summary is what Stripe has counted for a customer on a meter, between two whole minutes.
func (c *Client) Summary(ctx context.Context, meterID, customer string, start, end time.Time) (total int64, err error) {
	summaries := c.BillingMeterEventSummaries.List(&stripe.BillingMeterEventSummaryListParams{
		ListParams: Paged(ctx), ID: &meterID, Customer: &customer, StartTime: new(start.Unix()), EndTime: new(end.Unix()),
	})
	for summaries.Next() {
		total += int64(summaries.BillingMeterEventSummary().AggregatedValue)
	}
	return total, summaries.Err()
}
