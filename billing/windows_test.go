package billing_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// agrees checks that acme's counter shows the overage that Stripe was sent.
func (n *node) agrees(want int64) {
	n.t.Helper()
	before := n.stripe.Total("cus_acme", "extra")
	n.report()
	n.billed(before + want)
	Equal(n.t, "overage on the counter", Must(n.engine.Status(n.t.Context(), "acme"))(n.t).Quotas[0].Overage, want)
}

func (n *node) reloadSoftAs(quota string) {
	text := strings.Replace(plans, "{limit: 10, per: month, over: warn}", quota, 1)
	Check(n.t, n.engine.SetCatalog(n.t.Context(), Must(catalog.Parse("plans.yaml", []byte(text)))(n.t)))
}

func TestOldUsagePassingOutOfViewChangesNoBill(t *testing.T) {
	eachMode(t, func(_ *testing.T, b *business) {
		n := b.node()
		n.put("acme", "yearly", "cus_acme")
		n.use("acme", 100)
		n.report()
		b.clock.Set("2027-07-05T00:00:00Z")
		n.use("acme", 50)
		n.report()
		n.put("acme", "small", "cus_acme")
		b.clock.Set("2027-07-28T00:00:00Z")
		n.use("acme", 60)
		n.agrees(10)
		for range 4 {
			b.clock.Advance(10 * 24 * time.Hour)
			n.report()
			b.billed(60)
		}
	})
}

func TestAQuotaReloadedFromBlockToBillKeepsItsCount(t *testing.T) {
	eachMode(t, func(_ *testing.T, b *business) {
		n := b.node()
		n.reloadSoftAs("{limit: 100, per: hour}")
		n.put("acme", "soft", "cus_acme")
		b.clock.Advance(30 * time.Hour)
		n.use("acme", 100)
		b.clock.Advance(time.Minute)
		n.reloadSoftAs("{limit: 100, per: hour, over: bill, stripe_meter: extra}")
		n.use("acme", 50)
		n.agrees(50)
	})
}

func TestAWindowNewToTheCatalogStartsEmptyForLimitAndBill(t *testing.T) {
	eachMode(t, func(_ *testing.T, b *business) {
		n := b.node()
		n.put("acme", "soft", "cus_acme")
		n.use("acme", 90)
		n.reloadSoftAs("{limit: 100, per: week, over: bill, stripe_meter: extra, cap: 20}")
		n.use("acme", 120)
		n.agrees(20)
	})
}

func TestAReportWaitsForAMeterThatWillCountIt(t *testing.T) {
	for name, params := range map[string]*stripe.BillingMeterParams{
		"plain":  {},
		"daily":  {EventTimeWindow: new("day")},
		"count":  {DefaultAggregation: &stripe.BillingMeterDefaultAggregationParams{Formula: new("count")}},
		"amount": {ValueSettings: &stripe.BillingMeterValueSettingsParams{EventPayloadKey: new("amount")}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBusiness(t, false)
			n := b.node()
			n.put("acme", "misnamed", "cus_acme")
			n.use("acme", 150)
			Contains(t, n.report().Setbacks[0].Detail, `no active meter in Stripe with the event name "extar"`)

			params.DisplayName, params.EventName = &name, new("extar")
			if params.DefaultAggregation == nil {
				params.DefaultAggregation = &stripe.BillingMeterDefaultAggregationParams{Formula: new("sum")}
			}
			Must(b.stripeAPI().BillingMeters.New(params))(t)
			if round := n.report(); name == "plain" {
				Equal(t, "units that Stripe holds", b.stripe.Total("cus_acme", "extar"), 50)
			} else {
				Contains(t, round.Setbacks[0].Detail, "would misbill")
			}
		})
	}
}

func TestACustomerThatMovesToAnotherOrgIsBilledForBoth(t *testing.T) {
	b := newBusiness(t, false)
	n := b.withOverage()
	n.report()
	n.put("acme", "small", "cus_other")
	n.put("globex", "small", "cus_acme")
	n.use("globex", 150)
	b.stripe.Inject(slices.Repeat([]stripetest.Fault{stripetest.FailBefore}, 6)...)
	n.report()
	b.clock.Advance(25 * time.Hour)
	n.report()
	b.billed(100)
}

func TestAReportThatStripeNeverAnswersForEndsUnclear(t *testing.T) {
	b := newBusiness(t, false)
	n := b.withOverage()
	b.stripe.Inject(stripetest.FailAfter)
	n.outbox.writesLeft.Store(2)
	n.report()
	b.stripe.SetDown(true)
	b.clock.Advance(39 * 24 * time.Hour)
	Contains(t, b.node().report().Setbacks[0].Detail, "summary could not be read")
	Equal(t, "statuses", b.statuses(), []billing.Status{billing.Unclear})
}
