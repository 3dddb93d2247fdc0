package billing_test

import (
	"fmt"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const billedSeven = "finance overage.bill: bill 7 units (0.14 usd) of extra from 2027-06-10T12:00:00Z"

func TestLateUsageIsResolvedOnceHoweverManyRace(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		s := b.withLateUsage(twoCents)
		other := &subscriber{node: b.node()}
		other.reconciler = other.newReconciler()
		var racers sync.WaitGroup
		var taken sync.Map
		for i := range 8 {
			racers.Go(func() {
				action := []reconcile.Action{reconcile.Bill, reconcile.Bill, reconcile.WriteOff}[i%3]
				if r, err := []*subscriber{s, other}[i%2].resolve(action, 7); err == nil {
					taken.Store(r.ID, true)
				} else if err.Error() != "The line has 0 unbilled units, not 7; reconcile again." {
					t.Error(err)
				}
			})
		}
		racers.Wait()
		resolutions := s.shows("Jun 10 resolved late_usage=7", "Jul 10 pending")[0].Resolutions
		Equal(t, "resolutions and audit entries", []int{len(resolutions), len(s.audited())}, []int{1, 1})
		for id := range taken.Range {
			Equal(t, "the resolution that a racer got", fmt.Sprint(id), resolutions[0].ID)
		}
		b.clock.Set("2027-08-10T13:00:00Z")
		Equal(t, "billed", s.extras(), map[reconcile.Action][]int64{reconcile.Bill: {14}}[resolutions[0].Action])
	})
}

func TestABillReachesTheNextInvoiceOnceThroughAnyFault(t *testing.T) {
	t.Parallel()
	for _, fault := range []stripetest.Fault{stripetest.LoseReply, stripetest.LoseRequest, stripetest.FailBefore, stripetest.FailAfter, stripetest.Throttle} {
		t.Run(fmt.Sprint(fault), func(t *testing.T) {
			s := newBusiness(t, false).withLateUsage(twoCents)
			s.stripe.InjectOn("POST /v1/invoiceitems", fault)
			Equal(t, "status", Must(s.resolve(reconcile.Bill, 7))(t).Status, "pending")
			s.shows("Jun 10 difference late_usage=7 bill_unfinished=7", "Jul 10 pending")
			_, err := s.resolve(reconcile.WriteOff, 7)
			Fails(t, err, "0 unbilled units")

			s.clock.Advance(48 * time.Hour) // Stripe forgets the idempotency key
			s.inBackground()
			Eventually(t, "the bill is finished", func() bool { return s.lines()[0].Status == reconcile.Resolved })
			Equal(t, "status of a repeat", Must(s.resolve(reconcile.Bill, 7))(t).Status, "done")
			s.clock.Set("2027-08-10T13:00:00Z")
			Equal(t, "billed", s.extras(), []int64{14})
			Equal(t, "audit log", s.audited(), []string{billedSeven})
		})
	}
}

func TestABillThatStripeRefusesLeavesTheUnitsUnbilled(t *testing.T) {
	s := newBusiness(t, false).withLateUsage(twoCents)
	_, err := s.reconciler.Resolve(t.Context(), finance, "acme", s.lines()[0].ID,
		reconcile.Decision{Action: reconcile.Bill, Quantity: 7, Amount: &billing.Money{Amount: "20", Currency: "JPY"}})
	Fails(t, err, "still unbilled", "cannot combine currencies")
	s.shows("Jun 10 difference late_usage=7 unbilled=7 0.14usd", "Jul 10 pending")
	Must(s.resolve(reconcile.Bill, 7))(t)
	Equal(t, "audit log", s.audited()[1:], []string{"stripe overage.bill_failed: ", billedSeven})
}

func TestBillingACancelledCustomerMakesAnInvoice(t *testing.T) {
	s := newBusiness(t, false).subscriber(twoCents)
	s.consume(150)
	s.clock.Advance(time.Hour)
	s.dashboard("DELETE", "/v1/subscriptions/"+s.subscription)
	s.stripe.InjectOn("POST /v1/invoices", stripetest.LoseReply)
	Must(s.resolve(reconcile.Bill, 50))(t)
	made := Must(s.resolve(reconcile.Bill, 50))(t)
	s.clock.Advance(2 * time.Hour)
	invoices := s.stripe.Invoices("cus_acme")
	last := invoices[len(invoices)-1]
	Equal(t, "the last invoice", fmt.Sprint(last.ID, " ", last.Status, " ", last.Paid), made.Invoice+" paid 100")
	Equal(t, "billed", s.extras(), []int64{100})

	// What is used afterwards is unbilled afresh.
	s.consumeAndReport(6)
	s.shows("Jun 10 difference subscription_cancelled=56 unbilled=6 0.12usd")
	Must(s.resolve(reconcile.WriteOff, 6))(t)
	s.shows("Jun 10 resolved subscription_cancelled=56")
}

func TestAnAcceptedDifferenceComesBackWhenItChanges(t *testing.T) {
	s := newBusiness(t, false).subscriber(twoCents)
	s.consumeAndReport(150)
	_, err := s.resolve(reconcile.Accept, 0)
	Fails(t, err, "not final")
	s.editLine(40, 99)
	_, err = s.resolve(reconcile.Accept, 0)
	Fails(t, err, "10 unbilled units first")
	Must(s.resolve(reconcile.WriteOff, 10))(t)
	s.shows("Jun 10 difference line_edited=10 wrong_amount=0", "Jul 10 pending")
	Must(s.resolve(reconcile.Accept, 0))(t)
	s.shows("Jun 10 resolved line_edited=10 wrong_amount=0", "Jul 10 pending")
	s.editLine(40, 5)
	s.shows("Jun 10 difference line_edited=10 wrong_amount=0", "Jul 10 pending")
}

// No round runs, and no webhook comes.
func TestAPeriodsLastUsageIsReportedBeforeItsInvoiceIsFinal(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		s := b.subscriber(twoCents)
		s.scheduled()
		for i, month := range []string{"07", "08"} {
			b.clock.Set("2027-" + month + "-10T11:59:59Z")
			s.idle()
			s.consume(150)
			b.clock.Advance(2 * time.Minute)
			s.idle()
			b.billed(50 * int64(i+1))
		}
		b.clock.Advance(time.Hour)
		lines, _, err := s.reconciler.Lines(t.Context(), reconcile.Query{From: Time("2027-06-01T00:00:00Z"), To: Time("2027-08-01T00:00:00Z")})
		Check(t, err)
		Equal(t, "statuses", fmt.Sprint(len(lines), lines[0].Status, lines[1].Status), fmt.Sprint(2, reconcile.Matched, reconcile.Matched))
	})
}

// scheduled starts the reconciler, and waits until it has put acme's period on its agendas.
func (s *subscriber) scheduled() {
	s.inBackground()
	Eventually(s.t, "a review is due", func() bool {
		return len(Must(s.store.List(s.t.Context(), meter.ListQuery{Kind: "due:reconcile", Limit: 1}))(s.t)) > 0
	})
}

func (s *subscriber) idle() {
	Eventually(s.t, "what is due is done", func() bool { return Must(s.reconciler.Idle(s.t.Context()))(s.t) })
}

func TestRetentionKeepsTheEventsOfAnInvoiceUntilItIsSettled(t *testing.T) {
	s := newBusiness(t, false).withLateUsage(twoCents)
	line := s.lines()[0]
	s.scheduled()
	other := rollup.EventRow{Event: rollup.Event{Time: line.PeriodStart, Org: "globex", Meter: "calls", Quantity: 1}}
	Check(t, s.ledger.Write(t.Context(), &rollup.Batch{Segment: 1, Written: s.clock.Now(), Events: []rollup.EventRow{other}}))
	prune := func() {
		s.idle()
		Check(t, rollup.Retention{Ledger: s.ledger, Events: time.Hour, NeededByOrg: s.reconciler.NeededByOrg, Now: s.clock.Now}.Prune(t.Context()))
	}
	s.clock.Set("2027-12-01T00:00:00Z")
	prune()
	Equal(t, "events", s.events(line, 10), []string{"100+0+50", "0+0+7"})
	Equal(t, "another org's events", len(Must(s.ledger.EventsOfSegment(t.Context(), 1))(t)), 0)
	Equal(t, "needed by any org", Must(s.reconciler.Needed(t.Context()))(t), line.PeriodStart)
	Equal(t, "the first line, unasked", s.lines()[0].ID, line.ID)

	Must(s.resolve(reconcile.WriteOff, 7))(t)
	prune()
	_, _, err := s.reconciler.Events(t.Context(), "acme", line.ID, "", 10)
	Fails(t, err, "past --keep-events")
	lines, _, err := s.reconciler.Lines(t.Context(), reconcile.Query{From: line.PeriodStart})
	Check(t, err)
	hasFigures(t, lines[0], "157 = 100 + 0 + 57, reported 57, summary 57, invoiced 50 for 1.00usd of 1.00usd")
}

func (s *subscriber) pause() {
	s.dashboard("POST", "/v1/subscriptions/"+s.subscription, "pause_collection[behavior]", "void")
}

func TestABillDuringAPauseGetsAnInvoiceOfItsOwn(t *testing.T) {
	s := newBusiness(t, false).withLateUsage(twoCents)
	s.pause()
	made := Must(s.resolve(reconcile.Bill, 7))(t)
	s.clock.Advance(2 * time.Hour)
	invoices := s.stripe.Invoices("cus_acme")
	last := invoices[len(invoices)-1]
	Equal(t, "the last invoice", fmt.Sprint(last.ID, " ", last.Status, " ", last.Paid), made.Invoice+" paid 14")
}

// The line is by then older than what a review or a run looks at unasked.
func TestABillOnAVoidInvoiceLeavesItsUnitsUnbilled(t *testing.T) {
	s := newBusiness(t, false).withLateUsage(twoCents)
	s.scheduled()
	s.clock.Set("2027-11-01T00:00:00Z")
	Must(s.resolve(reconcile.Bill, 7))(t)
	s.idle()
	s.pause()
	s.clock.Set("2027-11-15T00:00:00Z")
	s.idle()
	line := s.lines()[0]
	Equal(t, "the first line", fmt.Sprint(line.ID, " ", line.Status, " ", line.Unbilled), "1812628800-extra difference 7")
	Contains(t, line.Resolutions[0].Status+": "+line.Resolutions[0].Problem, "failed: ", "voided")

	Must(s.resolve(reconcile.Bill, 7))(t)
	s.clock.Advance(2 * time.Hour)
	var paid int64
	for _, invoice := range s.stripe.Invoices("cus_acme") {
		paid += invoice.Paid
	}
	Equal(t, "cents paid for 57 units", paid, 114)
}
