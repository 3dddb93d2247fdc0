package billing_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/client"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestNothingBecomesBillableOrFreeInHindsight(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		n.put("acme", "large", "cus_acme") // before anything is reported
		n.use("acme", 900)
		Equal(t, "round", n.report(), billing.Round{ReportsSent: 1, UnitsSent: 50, Setbacks: []billing.Setback{}})
		n.use("acme", 1)
		n.report()
		b.billed(51)

		n.put("acme", "small", "cus_acme")
		n.report()
		b.billed(51)
		n.use("acme", 2)
		n.put("acme", "soft", "cus_acme")
		n.use("acme", 7)
		n.report()
		b.billed(53)
	})
}

func TestUsageOnAnUnbilledPlanUsesUpTheAllowance(t *testing.T) {
	eachMode(t, func(_ *testing.T, b *business) {
		n := b.node()
		n.put("acme", "soft", "cus_acme")
		n.use("acme", 60)
		n.put("acme", "small", "cus_acme")
		n.use("acme", 45)
		n.report()
		b.billed(5)
	})
}

func TestAReloadedLimitAppliesFromThenOn(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		for _, limit := range []string{"limit: 120,", "limit: 100,"} { // with the clock standing still
			Check(t, n.engine.SetCatalog(t.Context(), Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "limit: 100,", limit, 1))))(t)))
			n.use("acme", 15)
		}
		n.report()
		b.billed(65)
	})
}

func TestAReportStaysInsideItsWindow(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		b.clock.Set("2027-06-30T23:59:59.900Z")
		n := b.withOverage()
		b.clock.Set("2027-07-01T00:01:00Z")
		n.use("acme", 103)
		b.clock.Set("2027-07-01T00:05:00Z")
		n.report()
		var got []string
		for _, e := range b.stripe.Events() {
			got = append(got, fmt.Sprint(e.Value, " at ", e.Timestamp.UTC().Format(time.RFC3339)))
		}
		Equal(t, "meter events", got, []string{"50 at 2027-06-30T23:59:59Z", "3 at 2027-07-01T00:01:00Z"})
	})
}

func TestEachDayHasItsOwnAllowance(t *testing.T) {
	eachMode(t, func(_ *testing.T, b *business) {
		n := b.node()
		n.put("acme", "daily", "cus_acme")
		for _, calls := range []int{12, 4, 15} {
			n.use("acme", calls)
			b.clock.Advance(24 * time.Hour)
		}
		n.report()
		b.billed(7)
	})
}

func TestAJournalShippedLateIsStillBilled(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n, late := b.withOverage(), b.node()
		late.use("acme", 30)
		n.report()
		b.billed(50)
		b.clock.Set("2027-07-05T00:00:00Z")
		Check(t, late.shipper.Flush(t.Context()))
		n.report()
		b.billed(80)
	})
}

func TestEveryFaultIsBilledOnce(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		want := int64(50)
		for _, fault := range []stripetest.Fault{
			stripetest.LoseReply, stripetest.LoseRequest, stripetest.FailBefore, stripetest.FailAfter, stripetest.Throttle, stripetest.Conflict,
		} {
			b.stripe.Inject(fault, fault)
			Equal(t, "units pending", n.report().UnitsPending, 0)
			Equal(t, "faults left", b.stripe.FaultsLeft(), 0)
			b.billed(want)
			n.use("acme", 7)
			want += 7
		}
		Equal(t, "statuses", b.statuses(), slices.Repeat([]billing.Status{billing.Sent}, 6))
	})
}

// A report takes three writes: making it, before sending it, and after.
func TestACrashAtAnyStepIsBilledOnce(t *testing.T) {
	for writes, sent := range []int64{0, 0, 50} {
		for _, downFor := range []time.Duration{time.Minute, 30 * time.Hour} {
			t.Run(fmt.Sprint(writes, " writes, down ", downFor), func(t *testing.T) {
				b := newBusiness(t, downFor > time.Hour)
				dying := b.withOverage()
				dying.outbox.writesLeft.Store(int64(writes))
				Contains(t, dying.report().Setbacks[0].Detail, "the node has died")
				b.billed(sent)

				b.clock.Advance(downFor)
				next := b.node()
				next.use("acme", 5)
				next.report()
				b.billed(55)
			})
		}
	}
}

// By then Stripe has forgotten the identifier, and would count a resend.
func TestAfterADayTheSummaryDecides(t *testing.T) {
	for name, test := range map[string]struct {
		fault   stripetest.Fault
		foreign int64
		billed  int64
		status  billing.Status
	}{
		"it counted":     {stripetest.LoseReply, 0, 57, billing.Sent},
		"it did not":     {stripetest.LoseRequest, 0, 57, billing.Sent},
		"nobody can say": {stripetest.LoseRequest, 3, 53, billing.Unclear},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBusiness(t, false)
			n := b.withOverage()
			n.report() // an earlier report in the same minute
			b.clock.Advance(time.Second)
			n.use("acme", 7)
			if test.foreign > 0 {
				b.sendForeignEvent(test.foreign)
			}
			b.stripe.Inject(append([]stripetest.Fault{test.fault}, slices.Repeat([]stripetest.Fault{stripetest.FailBefore}, 5)...)...)
			Equal(t, "units pending", n.report().UnitsPending, 7)

			b.clock.Advance(25 * time.Hour)
			n.report()
			b.billed(test.billed)
			Equal(t, "statuses", b.statuses(), []billing.Status{test.status, billing.Sent})
		})
	}
}

func (b *business) stripeAPI() *client.API {
	return client.New(stripeKey, stripe.NewBackendsWithConfig(&stripe.BackendConfig{URL: &b.stripeURL}))
}

func (b *business) sendForeignEvent(value int64) {
	Must(b.stripeAPI().BillingMeterEvents.New(&stripe.BillingMeterEventParams{
		EventName: new("extra"), Payload: map[string]string{"stripe_customer_id": "cus_acme", "value": fmt.Sprint(value)},
	}))(b.t)
}

func TestASummaryIsNotTrustedWhileItMayLag(t *testing.T) {
	b := newBusiness(t, false)
	n := b.withOverage()
	b.stripe.Inject(slices.Repeat([]stripetest.Fault{stripetest.FailBefore}, 6)...)
	n.report()
	b.clock.Advance(23*time.Hour - time.Second)
	b.stripe.Inject(append([]stripetest.Fault{stripetest.LoseReply}, slices.Repeat([]stripetest.Fault{stripetest.FailBefore}, 5)...)...)
	n.report()

	b.clock.Advance(time.Minute)
	Contains(t, n.report().Setbacks[0].Detail, "waiting until Stripe's summary")
	b.clock.Advance(25 * time.Hour)
	n.report()
	b.billed(50)
	Equal(t, "statuses", b.statuses(), []billing.Status{billing.Sent})
}

func TestAnOrgWithoutACustomerWaitsAndHoldsUpNoOther(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		n.put("aaa", "small", "")
		n.use("aaa", 109)
		Equal(t, "round", n.report(), billing.Round{ReportsSent: 1, UnitsSent: 50, UnitsPending: 9, Setbacks: []billing.Setback{
			{Org: "aaa", Meter: "calls", Quantity: 9, Status: billing.Pending, Detail: "the org has no stripe_customer"},
		}})
		n.put("aaa", "small", "cus_aaa")
		n.report()
		Equal(t, "units that Stripe holds", b.stripe.Total("cus_aaa", "extra"), 9)
	})
}

func TestOverageTooOldToSendIsShownAsUnbilled(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		n.put("acme", "small", "")
		n.report()
		b.clock.Advance(36 * 24 * time.Hour)
		n.put("acme", "small", "cus_acme")
		setback := n.report().Setbacks[0]
		Equal(t, "quantity", setback.Quantity, 50)
		Contains(t, setback.Detail, "35 days", "no stripe_customer")
		Equal(t, "statuses", b.statuses(), []billing.Status{billing.Unbilled})
		b.billed(0)
	})
}

func TestNodesReportingAtOnceAreHarmless(t *testing.T) {
	for _, ignoreLock := range []bool{false, true} {
		t.Run(fmt.Sprint("ignoring the lock: ", ignoreLock), func(t *testing.T) {
			b := newBusiness(t, true)
			nodes := []*node{b.withOverage(), b.node(), b.node()}
			var reporters sync.WaitGroup
			for _, n := range nodes {
				n.outbox.ignoreLock = ignoreLock
				reporters.Go(func() {
					for range 5 {
						n.use("acme", 10)
						n.report()
					}
				})
			}
			reporters.Wait()
			nodes[0].report()
			b.billed(200)
		})
	}
}

func TestTheLedgerHasACopyOfEachReport(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.withOverage()
		n.report()
		Check(t, n.shipper.Flush(t.Context()))
		for kind, want := range map[string]string{"report": `"status":"sent"`, "account": `"plan":"small"`, "audit": `"action":"key.create"`} {
			var bodies string
			Check(t, b.ledger.Documents(t.Context(), kind, func(d rollup.Document) { bodies += d.Body }))
			Contains(t, bodies, want)
		}
	})
}

// Nothing ships the journal after the send, as when the node dies there.
func TestTheLedgerHasEachReportBeforeStripeDoes(t *testing.T) {
	b := newBusiness(t, false)
	n := b.withOverage()
	inLedger := func() (reports int) {
		Check(t, b.ledger.Documents(t.Context(), "report", func(rollup.Document) { reports++ }))
		return reports
	}
	n.report()
	Equal(t, "reports in the ledger", inLedger(), 1)

	// The third is opened only once the second, left from an earlier round, has gone.
	n.use("acme", 5)
	b.stripe.SetDown(true)
	n.report()
	b.stripe.SetDown(false)
	n.use("acme", 5)
	n.report()
	b.billed(60)
	Equal(t, "reports in the ledger", inLedger(), 3)
}
