package stripetest

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestUsageIsBilledOnlyUntilTheInvoiceIsFinal(t *testing.T) {
	s := newShop(t)
	s.subscribe("basic", "calls")
	s.use(10, s.clock.Now())
	s.clock.Set("2026-05-01T00:59:59Z")
	s.wantInvoices(firstBasic, "draft 3020: calls*10=20 basic*1=3000")
	s.use(5, Time("2026-04-30T23:59:59Z"))
	s.use(7, Time("2026-05-01T00:00:00Z"))
	s.clock.Advance(time.Second)
	s.use(100, Time("2026-04-30T23:59:59Z"))
	s.clock.Set("2026-06-02T00:00:00Z")
	s.wantInvoices(firstBasic, "paid 3030: calls*15=30 basic*1=3000", "paid 3014: calls*7=14 basic*1=3000")
	l := Must(s.api.Invoices.Get(s.latest().ID, nil))(t).Lines.Data[0]
	Equal(t, "period", *l.Period, stripe.Period{Start: Time("2026-05-01T00:00:00Z").Unix(), End: Time("2026-06-01T00:00:00Z").Unix()})
	Check(t, s.EditLine(s.latest().ID, l.ID, 8, 16))
	Equal(t, "edited total", s.latest().Total, 3016)
}

func TestAnAnchorOnThe31stComesBack(t *testing.T) {
	s := newShop(t)
	s.clock.Set("2028-01-31T10:00:00Z")
	s.subscribe("basic")
	s.clock.Set("2028-05-01T00:00:00Z")
	var ends []string
	for _, in := range s.Invoices("") {
		ends = append(ends, in.Lines[0].End.Format("01-02 15"))
	}
	Equal(t, "ends", ends, []string{"02-29 10", "03-31 10", "04-30 10", "05-31 10"})
}

// Each change is made after ten of thirty days, with ten calls used, and is previewed first.
func TestChangesAreBilledAsPreviewed(t *testing.T) {
	for name, c := range map[string]struct {
		position             int
		to, behavior, anchor string
		want                 string
	}{
		"prorated":        {0, "pro", "create_prorations", "unchanged", "paid 13020: basic*1=-2000 pro*1=6000 calls*10=20 pro*1=9000"},
		"invoiced":        {0, "pro", "always_invoice", "unchanged", "paid 4000: basic*1=-2000 pro*1=6000"},
		"not prorated":    {0, "pro", "none", "unchanged", "paid 9020: calls*10=20 pro*1=9000"},
		"new cycle":       {0, "pro", "create_prorations", "now", "paid 7020: basic*1=-2000 calls*10=20 pro*1=9000"},
		"usage is lost":   {1, "cheap_calls", "create_prorations", "unchanged", "paid 3000: cheap_calls*0=0 basic*1=3000"},
		"leaves a credit": {0, "free", "always_invoice", "unchanged", "paid -2000: basic*1=-2000 free*1=0"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			sub := s.subscribe("basic", "calls")
			s.clock.Advance(10 * day)
			s.use(10, s.clock.Now())
			items, restart := s.swap(sub, c.position, c.to), new(c.anchor == "now")
			preview := Must(s.api.Invoices.Upcoming(&stripe.InvoiceUpcomingParams{
				Subscription: &sub.ID, SubscriptionItems: items, SubscriptionProrationBehavior: &c.behavior, SubscriptionBillingCycleAnchorNow: restart,
			}))(t)
			s.wantInvoices(firstBasic)
			s.update(sub, &subParams{Items: items, ProrationBehavior: &c.behavior, BillingCycleAnchorNow: restart})
			if len(s.Invoices("")) == 1 {
				s.clock.Advance(21 * day)
			}
			s.wantInvoices(firstBasic, c.want)
			Equal(t, "preview", preview.Total, s.latest().Total)
			Equal(t, "balance", Must(s.api.Customers.Get("cus_a", nil))(t).Balance, min(0, preview.Total))
		})
	}
}

func TestANewIntervalOrAFirstPriceStartsACycle(t *testing.T) {
	s := newShop(t)
	sub := s.subscribe("free")
	s.clock.Advance(3 * day)
	s.update(sub, &subParams{Items: s.swap(sub, 0, "basic")})
	s.clock.Advance(15 * day)
	sub = s.update(sub, &subParams{Items: s.swap(sub, 0, "annual")})
	s.wantInvoices("paid 0: free*1=0", "paid 3000: free*1=0 basic*1=3000", "paid 28500: basic*1=-1500 annual*1=30000")
	Equal(t, "end", sub.CurrentPeriodEnd, Time("2027-04-19T00:00:00Z").Unix())
}

func TestItemsAreAddedChangedAndDeleted(t *testing.T) {
	s := newShop(t)
	sub := s.subscribe("basic")
	it := Must(s.api.SubscriptionItems.New(&stripe.SubscriptionItemParams{Subscription: &sub.ID, Price: s.price("pro")}))(t)
	s.clock.Advance(20 * day)
	Must(s.api.SubscriptionItems.Update(it.ID, &stripe.SubscriptionItemParams{
		Quantity: new(int64(2)), ProrationDate: new(Time("2026-04-16T00:00:00Z").Unix()),
	}))(t)
	Must(s.api.SubscriptionItems.Del(it.ID, nil))(t)
	s.clock.Advance(11 * day)
	s.wantInvoices(firstBasic, "paid 10500: pro*1=9000 pro*1=-4500 pro*2=9000 pro*2=-6000 basic*1=3000")
}

func TestBadSubscriptionsAreRefused(t *testing.T) {
	s := newShop(t)
	for want, keys := range map[string][]string{
		"same `recurring.interval`": {"annual", "calls"},
		"type=one_time":             {"pack", "basic"},
		"combine currencies":        {"basic", "yen"},
		"same plan":                 {"basic", "basic"},
		"exists in live mode":       {"price_live0000000001"},
		"Missing required param":    {},
	} {
		Contains(t, refused(t, errorOf(s.api.Subscriptions.New(s.order(keys...))), 400).Msg, want)
	}
	p := s.order("basic")
	p.Expand = expanding("latest_invoce")
	Contains(t, refused(t, errorOf(s.api.Subscriptions.New(p)), 400).Msg, "cannot be expanded")
	s.SetCard("cus_a", NoCard)
	Contains(t, refused(t, errorOf(s.api.Subscriptions.New(s.order("basic"))), 400).Msg, "no attached payment source")
	refused(t, errorOf(s.api.Subscriptions.Get("sub_nothing", nil)), 404)
	Equal(t, "subscriptions", len(s.Subscriptions("")), 0)
	s.wantInvoices()
}

func TestEmbeddedListsStopAtTenAndItemsAtTwenty(t *testing.T) {
	s := newShop(t)
	var ids []string
	for range 21 {
		ids = append(ids, Must(s.AddPrice(Price{Interval: "month", Amount: "100"}))(t))
	}
	refused(t, errorOf(s.api.Subscriptions.New(s.order(ids...))), 400)
	sub := s.subscribe(ids[:20]...)
	lines := Must(s.api.Invoices.Get(sub.LatestInvoice.ID, nil))(t).Lines
	Equal(t, "shown", []int{len(sub.Items.Data), len(lines.Data)}, []int{10, 10})
	Equal(t, "more", sub.Items.HasMore && lines.HasMore, true)
	var n int
	for i := s.api.Invoices.ListLines(&stripe.InvoiceListLinesParams{Invoice: &sub.LatestInvoice.ID}); i.Next(); {
		n++
	}
	for i := s.api.SubscriptionItems.List(&stripe.SubscriptionItemListParams{Subscription: &sub.ID}); i.Next(); {
		n++
	}
	Equal(t, "paged", n, 40)
}

func TestCancelling(t *testing.T) {
	for name, c := range map[string]struct {
		now  *stripe.SubscriptionCancelParams
		want []string
	}{
		"at period end": {nil, []string{firstBasic, "paid 20: calls*10=20"}},
		"usage is lost": {&stripe.SubscriptionCancelParams{}, []string{firstBasic}},
		"invoice now":   {&stripe.SubscriptionCancelParams{InvoiceNow: new(true)}, []string{firstBasic, "paid 20: calls*10=20"}},
		"prorated": {
			&stripe.SubscriptionCancelParams{InvoiceNow: new(true), Prorate: new(true)},
			[]string{firstBasic, "paid -1980: basic*1=-2000 calls*10=20"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			sub := s.subscribe("basic", "calls")
			s.clock.Advance(10 * day)
			s.use(10, s.clock.Now())
			if c.now == nil {
				Equal(t, "cancel_at", s.update(sub, &subParams{CancelAtPeriodEnd: new(true)}).CancelAt, sub.CurrentPeriodEnd)
			} else {
				Must(s.api.Subscriptions.Cancel(sub.ID, c.now))(t)
			}
			s.clock.Advance(90 * day)
			s.wantInvoices(c.want...)
			Equal(t, "listed", s.api.Subscriptions.List(nil).Next(), false)
			Equal(t, "listed if asked", s.api.Subscriptions.List(&stripe.SubscriptionListParams{Status: new("all")}).Next(), true)
			refused(t, errorOf(s.api.Subscriptions.Update(sub.ID, &subParams{CancelAtPeriodEnd: new(false)})), 400)
		})
	}
}

func TestACancellationCanBeTakenBack(t *testing.T) {
	s := newShop(t)
	sub := s.subscribe("basic")
	s.update(sub, &subParams{CancelAt: new(s.clock.Now().Add(day).Unix())})
	s.update(sub, &subParams{CancelAtPeriodEnd: new(false)})
	s.clock.Advance(31 * day)
	s.wantInvoices(firstBasic, firstBasic)
}

func TestAFailedCardIsRetriedAndThenGivenUp(t *testing.T) {
	for _, last := range []string{canceled, unpaid} {
		s := newShop(t)
		s.config.AfterRetries = last
		sub := s.subscribe("basic")
		s.SetCard("cus_a", FailingCard)
		s.clock.Set("2026-05-16T00:59:59Z")
		Equal(t, "status", s.status(sub), pastDue)
		refused(t, errorOf(s.api.Invoices.Pay(s.latest().ID, nil)), 402)
		s.clock.Advance(time.Second)
		Equal(t, "status", s.status(sub), last)
		Equal(t, "attempts", s.latest().Attempts, 4)
		Check(t, s.PayInvoice(s.latest().ID))
		Equal(t, "active again", s.status(sub) == active, last == unpaid)
	}
}

func TestAFirstPaymentHas23Hours(t *testing.T) {
	s := newShop(t)
	s.SetCard("cus_a", FailingCard)
	p := s.order("basic")
	p.PaymentBehavior = new("error_if_incomplete")
	refused(t, errorOf(s.api.Subscriptions.New(p)), 402)
	sub := s.subscribe("basic")
	s.clock.Advance(23*time.Hour - time.Second)
	Equal(t, "status", s.status(sub), incomplete)
	s.clock.Advance(60 * day)
	Equal(t, "status", s.status(sub), incompleteExpired)
	s.wantInvoices("void 3000: basic*1=3000")
}

func TestATrialWithoutACardEndsAsAsked(t *testing.T) {
	for behavior, want := range map[string]string{"create_invoice": pastDue, "cancel": canceled, "pause": paused} {
		s := newShop(t)
		s.SetCard("cus_a", NoCard)
		id := Must(s.Subscribe("cus_a", []Item{{Price: "basic"}},
			"trial_period_days", "14", "trial_settings[end_behavior][missing_payment_method]", behavior))(t)
		sub := &stripe.Subscription{ID: id}
		s.clock.Advance(11 * day)
		Equal(t, "status", s.status(sub), trialing)
		Contains(t, s.eventTypes(), "trial_will_end")
		s.clock.Advance(4 * day)
		Equal(t, "status", s.status(sub), want)
		s.SetCard("cus_a", GoodCard)
		if want == paused {
			Must(s.api.Subscriptions.Resume(id, nil))(t)
		}
		if s.clock.Advance(3 * day); want != canceled {
			Equal(t, "status", s.status(sub), active)
			s.wantInvoices("paid 0: basic*1=0", firstBasic)
		}
	}
}

func TestPausedCollectionResumes(t *testing.T) {
	for behavior, status := range map[string]string{void: void, "keep_as_draft": draft, "mark_uncollectible": uncollectible} {
		s := newShop(t)
		sub := s.subscribe("basic")
		s.update(sub, &subParams{PauseCollection: &stripe.SubscriptionPauseCollectionParams{
			Behavior: &behavior, ResumesAt: new(Time("2026-05-20T00:00:00Z").Unix()),
		}})
		s.clock.Set("2026-06-02T00:00:00Z")
		s.wantInvoices(firstBasic, status+" 3000: basic*1=3000", firstBasic)
	}
}

func TestAScheduleDowngradesAtPeriodEnd(t *testing.T) {
	for _, released := range []bool{false, true} {
		s := newShop(t)
		sub := s.subscribe("pro", "calls")
		s.use(10, s.clock.Now())
		s.clock.Advance(day)
		from := &stripe.SubscriptionScheduleParams{FromSubscription: &sub.ID}
		plan := Must(s.api.SubscriptionSchedules.New(from))(t)
		refused(t, errorOf(s.api.SubscriptionSchedules.New(from)), 400)
		refused(t, errorOf(s.api.Subscriptions.Update(sub.ID, &subParams{CancelAtPeriodEnd: new(true)})), 400)
		type items = []*stripe.SubscriptionSchedulePhaseItemParams
		Must(s.api.SubscriptionSchedules.Update(plan.ID, &stripe.SubscriptionScheduleParams{Phases: []*stripe.SubscriptionSchedulePhaseParams{
			{StartDate: &plan.Phases[0].StartDate, EndDate: &plan.Phases[0].EndDate, Items: items{{Price: s.price("pro")}, {Price: s.price("calls")}}},
			{Iterations: new(int64(1)), Items: items{{Price: s.price("basic")}}},
		}}))(t)
		if released {
			Must(s.api.SubscriptionSchedules.Release(plan.ID, nil))(t)
		}
		s.clock.Set("2026-06-02T00:00:00Z")
		if released {
			s.wantInvoices("paid 9000: pro*1=9000", "paid 9020: calls*10=20 pro*1=9000", "paid 9000: calls*0=0 pro*1=9000")
		} else {
			s.wantInvoices("paid 9000: pro*1=9000", "paid 3020: calls*10=20 basic*1=3000", firstBasic)
		}
		Equal(t, "schedule", s.Subscriptions("")[0].Schedule, "")
	}
}

func TestManyCustomersAreBilledInOrderOfTime(t *testing.T) {
	s := newShop(t)
	for i := range 200 {
		id := "cus_" + strconv.Itoa(i)
		s.SetCard(id, GoodCard)
		Must(s.Subscribe(id, []Item{{Price: "basic", Quantity: 2}, {Price: "calls"}}))(t)
		s.AddMeterEvent(MeterEvent{Customer: id, EventName: "overage", Value: 5})
		s.clock.Advance(time.Minute)
	}
	s.clock.Set("2026-07-02T00:00:00Z")
	var total int64
	for _, in := range s.Invoices("") {
		total += in.Paid
	}
	Equal(t, "paid", total, 200*(4*6000+10))
	Equal(t, "in order", slices.IsSortedFunc(s.Invoices(""), func(a, b Invoice) int { return a.Created.Compare(b.Created) }), true)
}
