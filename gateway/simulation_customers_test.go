package gateway_test

import (
	"fmt"
	"slices"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
)

// A customer acts on the site and in Stripe, and tells its forecast what it did.
type customer struct {
	*simulation
	forecast
	org, stripeID string
	joins, pays   time.Time // pays is when it mends a bad card
}

func (c *customer) post(call, format string, args ...any) answer {
	c.t.Helper()
	return c.repeated("POST /v1/orgs/"+c.org+"/billing/"+call, fmt.Sprintf(format, args...))
}

func (c *customer) checkOut(format string, args ...any) {
	page := c.post("checkout", `{"success_url": "https://app.example/paid", `+format+`}`, args...).is(200)
	Check(c.t, c.stripe.CompleteCheckout(decode[shop.Session](page).ID))
	c.stripeID = Must(c.engine.Account(c.t.Context(), c.org))(c.t).StripeCustomer
}

// running is the subscription that holds the plan, if there is one.
func (c *customer) running() (stripetest.Subscription, bool) {
	for _, sub := range c.stripe.Subscriptions(c.stripeID) {
		if sub.EndedAt.IsZero() && sub.Items[0].Quantity > 0 {
			return sub, true
		}
	}
	return stripetest.Subscription{}, false
}

// atRenewalTime does all that starts a period, so that every month turns at this time of day.
func (c *customer) atRenewalTime(now time.Time) {
	if c.monthEnds(now) {
		pays := now.AddDate(0, 0, 1+c.dice.IntN(22))
		c.turnMonth(now, c.chance(20) && !c.hadRefund && pays.Before(c.lastDay))
		if c.failedAt.Equal(now) {
			c.stripe.SetCard(c.stripeID, stripetest.FailingCard)
			c.pays = pays
			c.count["failed cards"]++
		}
	}
	switch {
	case now.Before(c.joins) || !c.failedAt.IsZero():
	case c.plan == "" && (c.stripeID == "" || c.chance(4)):
		d := deal{pick(c.dice, paidPlans), pick(c.dice, []string{"month", "month", "month", "year"}), c.dice.Int64N(3)}
		c.checkOut(`"plan": %q, "cycle": %q, "add_ons": {"seat": %d}`, d.plan, d.cycle, d.seats)
		c.begin(now, d)
		c.count["subscriptions by the "+d.cycle]++
	case c.plan != "" && c.dice.IntN(500) == 0:
		d := deal{c.plan, map[string]string{"month": "year", "year": "month"}[c.cycle], c.seats}
		c.post("change", `{"cycle": %q, "when": "now"}`, d.cycle).is(200)
		c.begin(now, d)
		c.count["cycle switches"]++
	}
}

// inTheDraftHour makes the other changes, some while last month's invoices are still drafts.
func (c *customer) inTheDraftHour(now time.Time) {
	justRenewed := c.plan != "" && now.Sub(c.monthStart(c.month)) < time.Hour
	switch {
	case !c.failedAt.IsZero() && now.After(c.pays):
		c.payUp()
	case c.plan == "":
	case !c.failedAt.IsZero():
		if c.chance(5) {
			c.post("change", `{"add_ons": {"seat": %d}}`, c.seats+1).is(409)
			c.count["purchases declined"]++
		}
	case c.chance(3) || (justRenewed && c.chance(10)):
		c.count[c.changeSomething(now, justRenewed)]++
	}
}

func (c *customer) payUp() {
	c.stripe.SetCard(c.stripeID, stripetest.GoodCard)
	for _, invoice := range c.stripe.Invoices(c.stripeID) {
		if invoice.Status == "open" {
			Check(c.t, c.stripe.PayInvoice(invoice.ID))
		}
	}
	c.failedAt, c.owesPlan = time.Time{}, false
}

func (c *customer) changeSomething(now time.Time, justRenewed bool) (what string) {
	other := c.deal
	other.plan = pick(c.dice, slices.DeleteFunc(slices.Clone(paidPlans), func(plan string) bool { return plan == c.plan }))
	sub, _ := c.running()
	switch roll := c.dice.IntN(100); {
	case roll < 35 && included[other.plan] < included[c.plan]:
		c.post("change", `{"plan": %q}`, other.plan).is(200)
		c.nextPlan, c.ending = other.plan, false
		return "downgrades at the period's end"
	case roll < 45:
		what = map[bool]string{true: "upgrades", false: "downgrades at once"}[included[other.plan] > included[c.plan]]
		c.post("change", `{"plan": %q, "when": "now"}`, other.plan).is(200)
		c.change(now, other)
		c.nextPlan, c.ending = "", false
		return what
	case roll < 55 && sub.Schedule == "":
		Must(c.stripe.Do("POST", "/v1/subscriptions/"+sub.ID, "proration_behavior", "always_invoice",
			"items[0][id]", sub.Items[0].ID, "items[0][price]", c.stripe.PriceID(other.plan+"_"+c.cycle)))(c.t)
		c.change(now, other)
		if c.nextPlan != "" {
			c.t.Fatalf("%s has lost its scheduled downgrade", c.org)
		}
		return "plans changed in Stripe"
	case roll < 67:
		other = deal{c.plan, c.cycle, (c.seats + 1 + c.dice.Int64N(4)) % 5}
		c.post("change", `{"add_ons": {"seat": %d}}`, other.seats).is(200)
		c.change(now, other)
		return "seat changes"
	case roll < 80:
		packs := 1 + c.dice.Int64N(3)
		c.checkOut(`"grant": "pack", "quantity": %d`, packs)
		c.invoice(now, billedLine{"pack", packs, packs * listCents["pack"]})
		c.credits += 50 * packs
		return "credits bought"
	case c.ending:
		c.post("resume", "").is(200)
		c.ending = false
		return "resumptions"
	case roll < 91:
		c.post("cancel", "{}").is(200)
		c.nextPlan, c.ending = "", true
		return "cancellations at the period's end"
	case roll < 97 || justRenewed: // Stripe by itself would leave the renewal's draft uncollected
		c.post("cancel", `{"when": "now"}`).is(200)
		c.end(now)
		return "cancellations at once"
	default:
		Must(c.stripe.Do("DELETE", "/v1/subscriptions/"+sub.ID))(c.t)
		c.end(now)
		return "cancellations in Stripe"
	}
}

// work uses some calls, and checks the verdict against the forecast.
func (c *customer) work(now time.Time) {
	type verdict struct {
		Verdict            string
		Credited, Billable int64
	}
	calls, want := 1+c.dice.Int64N(150), verdict{Verdict: "billing_required"}
	if c.plan == "" && c.credits > 0 {
		return
	}
	switch {
	case c.plan == "":
	case c.status(now) == "read_only":
		c.count["refusals of a lapsed org"]++
	case c.refuses(now, calls):
		want.Verdict = "limit_reached"
		c.count["refusals for unpaid overage"]++
	default:
		want.Verdict = "ok"
		want.Credited, want.Billable = c.use(calls)
	}
	// The test site's control API would ship the journal each time, which is slow and spares the product that duty.
	got := Must(c.engine.Consume(c.t.Context(), meter.Ask{Org: c.org, Meter: "calls", Quantity: calls}))(c.t)
	Equal(c.t, fmt.Sprintf("%d calls by %s at %s", calls, c.org, now), verdict{got.Verdict, got.Credited, got.Billable}, want)
	c.count["units credited"] += int(want.Credited)
	c.count["units of overage"] += int(want.Billable)
}
