package billing_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// termsFrom bill all of a year's calls, in billing months that start on the 10th at noon.
func termsFrom(since string, limit rollup.Cap) rollup.Terms {
	at := Time(since)
	month := time.Date(2027, at.Month(), 10, 12, 0, 0, 0, time.UTC)
	if month.After(at) {
		month = month.AddDate(0, -1, 0)
	}
	return rollup.Terms{
		Revision: 1, SinceMilli: at.UnixMilli(), Counted: "year:2027", BillAs: "extra",
		Window: "year:2027", WindowStart: Time("2027-01-01T00:00:00Z").Unix(), PeriodStart: month.Unix(), Cap: limit,
	}
}

// arrives ships acme's events as another node would, a second apart from the start of their terms.
func (b *business) arrives(terms rollup.Terms, quantities ...int64) {
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: b.t.TempDir(), SegmentSize: 1 << 20}))(b.t)
	var r rollup.Record
	for i, quantity := range quantities {
		r.AddEvent(&rollup.Event{Time: time.UnixMilli(terms.SinceMilli).Add(time.Duration(i) * time.Second), Org: "acme", Meter: "calls", Quantity: quantity, Terms: terms})
	}
	Check(b.t, journal.Append(&r))
	Check(b.t, rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: b.ledger, Now: b.clock.Now}).Flush(b.t.Context()))
	Check(b.t, journal.Close())
}

func splitOf(l reconcile.Line) [4]int64 {
	return [4]int64{l.Included, l.Credited, l.Billable, l.OverCap}
}

func (s *subscriber) firstLine() reconcile.Line {
	lines, _, err := s.reconciler.Lines(s.t.Context(), reconcile.Query{Org: "acme"})
	Check(s.t, err)
	return lines[0]
}

func TestUnitsOverTheCapAreShownAndAreNoFault(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		s, terms := b.subscriber(twoCents), termsFrom("2027-06-10T12:30:00Z", rollup.Cap{HasUnits: true, Units: 20})
		terms.Allowance, terms.Lots = 10, terms.Lots.With(rollup.Lot{Name: "grant:a", Units: 5})
		b.arrives(terms, 8, 3, 30, 9)
		s.report()
		b.billed(20)
		s.invoiced()
		l := s.firstLine()
		Equal(t, "status, used and its parts", fmt.Sprint(l.Status, " ", l.Used, " ", splitOf(l)), "matched 50 [10 5 20 15]")

		for _, limit := range []int{1, 3, 10} {
			var got [][4]int64
			for cursor, more := "", true; more; more = cursor != "" {
				events, next, err := s.reconciler.Events(t.Context(), "acme", l.ID, cursor, limit)
				Check(t, err)
				for _, e := range events {
					got = append(got, [4]int64{e.Included, e.Credited, e.Billable, e.OverCap})
				}
				cursor = next
			}
			Equal(t, "events", got, [][4]int64{{8, 0, 0, 0}, {2, 1, 0, 0}, {0, 4, 20, 6}, {0, 0, 0, 9}})
		}
	})
}

// June's units arrive after July's have used up the year's cap, and were sent.
func TestALateEventSendsNothingPastTheCap(t *testing.T) {
	units := rollup.Cap{HasUnits: true, Units: 100}
	money := func(price string) rollup.Cap { return rollup.Cap{Amount: "1", UnitPrice: price} }
	for name, c := range map[string]struct {
		june, july rollup.Cap
		late, sent int64
	}{
		"some of a cap in units":   {units, units, 30, 100},
		"all of it":                {units, units, 130, 100},
		"more than July had taken": {rollup.Cap{HasUnits: true, Units: 120}, units, 130, 120},
		"money, by cheaper units":  {money("0.002"), money("0.01"), 250, 100},
		"money, by dearer units":   {money("0.05"), money("0.01"), 10, 100},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBusiness(t, false)
			n := b.node()
			n.put("acme", "yearly", "cus_acme")
			b.clock.Set("2027-07-12T00:00:00Z")
			b.arrives(termsFrom("2027-07-11T00:00:00Z", c.july), 100)
			n.report()
			b.arrives(termsFrom("2027-07-01T00:00:00Z", c.june), c.late)
			n.report()
			Check(t, n.reporter.ReportOrg(t.Context(), "acme"))
			b.billed(c.sent)
		})
	}
}

func TestUnitsThatStandInForLateOnesAreCarried(t *testing.T) {
	b := newBusiness(t, false)
	s, limit := b.subscriber(twoCents), rollup.Cap{HasUnits: true, Units: 100}
	b.clock.Set("2027-07-12T00:00:00Z")
	b.arrives(termsFrom("2027-07-11T00:00:00Z", limit), 100)
	s.report()
	b.arrives(termsFrom("2027-07-01T00:00:00Z", limit), 30)
	s.report()

	b.clock.Set("2027-08-10T14:00:00Z")
	lines, _, err := s.reconciler.Lines(t.Context(), reconcile.Query{Org: "acme", From: Time("2027-06-11T00:00:00Z"), To: Time("2027-08-01T00:00:00Z")})
	Check(t, err)
	var got []string
	for _, l := range lines {
		got = append(got, fmt.Sprint(l.Status, " ", splitOf(l), " carried ", l.Carried))
	}
	Equal(t, "lines", got, []string{"matched [0 0 30 0] carried -30", "matched [0 0 70 30] carried 30"})

	limit.Units = 110 // and a higher cap is billed in full
	b.arrives(termsFrom("2027-08-10T13:00:00Z", limit), 50)
	s.report()
	b.billed(110)
}

func TestFinanceIsShownWhatDearerLateUnitsPutOverTheCap(t *testing.T) {
	b := newBusiness(t, false)
	s := b.subscriber(twoCents)
	b.arrives(termsFrom("2027-06-10T12:40:00Z", rollup.Cap{Amount: "5", UnitPrice: "0.002"}), 2500)
	s.report()
	b.arrives(termsFrom("2027-06-10T12:30:00Z", rollup.Cap{Amount: "5", UnitPrice: "0.01"}), 100)
	s.report()
	b.billed(2500)
	s.invoiced()
	l := s.firstLine()
	Equal(t, "parts", splitOf(l), [4]int64{0, 0, 2100, 500})
	Equal(t, "differences", len(l.Differences), 1)
	Contains(t, fmt.Sprint(l.Differences[0]), "over_reported 400", "over the cap")
}

func TestCreditsSpentLongAgoDoNotPayAgain(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n := b.node()
		n.put("acme", "small", "cus_acme")
		useIn := func(month string, quantity int64) {
			terms := termsFrom("2027-"+month+"-15T00:00:00Z", rollup.Cap{})
			terms.Counted, terms.Window, terms.WindowStart = month, month, Time("2027-"+month+"-01T00:00:00Z").Unix()
			terms.Lots = terms.Lots.With(rollup.Lot{Name: "grant:a", Units: 50})
			b.clock.Set("2027-" + month + "-16T00:00:00Z")
			b.arrives(terms, quantity)
		}
		useIn("06", 45)
		useIn("10", 12)
		n.report()
		b.billed(7)
	})
}

// The ledger reads from the start of the month, where the year has already used up its cap.
func TestAWindowIsNeverReplayedInPart(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		n, limit := b.node(), rollup.Cap{HasUnits: true, Units: 100}
		n.put("acme", "yearly", "cus_acme")
		b.clock.Set("2027-06-20T00:00:00Z")
		b.arrives(termsFrom("2027-06-15T00:00:00Z", limit), 100)
		n.report()
		b.clock.Set("2027-07-15T00:00:00Z")
		b.arrives(termsFrom("2027-07-14T00:00:00Z", limit), 40)

		monthly := termsFrom("2027-07-30T00:00:00Z", rollup.Cap{})
		monthly.Counted, monthly.Window, monthly.WindowStart = "july", "july", Time("2027-07-01T00:00:00Z").Unix()
		b.clock.Set("2027-08-30T00:00:00Z")
		b.arrives(monthly, 1)
		Equal(t, "setbacks", n.report().Setbacks, []billing.Setback{})
		b.billed(101)
	})
}

// Format 1 put "late:" before the window, and its reports are stored under that name.
func TestLateUsageKeepsItsPlaceInTheOutbox(t *testing.T) {
	b := newBusiness(t, false)
	n, typed := b.node(), termsFrom("2027-04-15T00:00:00Z", rollup.Cap{})
	n.put("acme", "yearly", "cus_acme")
	prefixed := typed
	prefixed.Counted, prefixed.Window, typed.Late = "late:year:2027", "late:year:2027", true
	b.arrives(prefixed, 5)
	n.report()
	b.arrives(typed, 2)
	n.report()
	stored := Must(b.store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: "overage", ID: fmt.Sprintf("calls/late:year:2027/%d/extra", typed.PeriodStart)}))(t)
	Equal(t, "progress", stored[0].Body, `{"reported":7}`)
	Equal(t, "statuses", b.statuses(), []billing.Status{billing.Unbilled, billing.Unbilled})
}

func TestAGrantsUsesAreWhatItPaidForInTheEnd(t *testing.T) {
	eachMode(t, func(t *testing.T, b *business) {
		format1 := rollup.Terms{Revision: 1, SinceMilli: Time("2027-06-11T00:00:00Z").UnixMilli(), Counted: "grant:a"}
		b.arrives(format1, 2)
		terms := termsFrom("2027-06-12T00:00:00Z", rollup.Cap{})
		terms.Allowance = 4
		for _, lot := range []rollup.Lot{{Name: "grant:ab", Units: 1}, {Name: "grant:a", Units: 12}, {Name: "grant:a:rollover", Units: 5, AfterUnits: 12, AfterMilli: 1 << 50}} {
			terms.Lots = terms.Lots.With(lot)
		}
		b.arrives(terms, 3, 6, 7, 3, 9, 1) // the node took none of these for credited
		guessed := termsFrom("2027-06-13T00:00:00Z", rollup.Cap{})
		guessed.Counted, guessed.Lots, guessed.Lot = "grant:a", terms.Lots, "grant:a"
		b.arrives(guessed, 8)

		grant := &meter.Grant{ID: "a", CreatedAt: Time("2027-06-11T00:00:00Z")}
		for limit, want := range map[int]string{1: "2|4|7|3|1|", 2: "2 4|7 3|1|", 5: "2 4 7 3 1|", 0: "2 4 7 3 1|"} {
			var got string
			for cursor, more := "", true; more; more = cursor != "" {
				uses, next, err := billing.GrantUses(t.Context(), b.ledger, "acme", grant, cursor, limit)
				Check(t, err)
				for _, use := range uses {
					got += fmt.Sprint(use.Quantity, " ")
				}
				got, cursor = strings.TrimSpace(got)+"|", next
			}
			Equal(t, "pages", got, want)
		}
	})
}
