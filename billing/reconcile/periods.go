package reconcile

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/eventpage"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func (c *charge) is(status stripe.InvoiceStatus) bool {
	return c.invoice != nil && c.invoice.Status == status
}

// rank says which of two charges for the same time is the period's own.
func (c *charge) rank() int {
	switch {
	case c.invoice == nil:
		return 2
	case c.is(stripe.InvoiceStatusVoid):
		return 3
	case c.is(stripe.InvoiceStatusDraft):
		return 1
	default:
		return 0
	}
}

func (s *statement) addCharges(ctx context.Context, charges []charge) error {
	slices.SortStableFunc(charges, func(a, b charge) int {
		return cmp.Or(cmp.Compare(a.rank(), b.rank()), a.end.Compare(b.end), a.start.Compare(b.start))
	})
	for _, c := range charges {
		stripeMeter, err := s.stripe.EventName(ctx, c.meterID)
		if err != nil {
			return err
		}
		if s.meters[stripeMeter] == nil {
			continue // some other system's
		}
		start, end := c.start, c.end
		if start.Equal(end) { // it ended in the second in which it began
			end = end.Add(time.Second)
		}
		for start.Before(end) {
			taken := s.periodAt(stripeMeter, start)
			if taken == nil {
				s.addPeriod(stripeMeter, catalog.Window{Start: start, End: end}, start).charge = &c
				break
			}
			if start = taken.PeriodEnd; !start.Before(end) && c.rank() == 0 {
				taken.extra = append(taken.extra, c)
			}
		}
	}
	return nil
}

func (s *statement) periodAt(stripeMeter string, t time.Time) *period {
	if i := slices.IndexFunc(s.periods, func(p *period) bool { return p.holds(stripeMeter, t) }); i >= 0 {
		return s.periods[i]
	}
	return nil
}

// addPeriod takes as much of a window around t as no other period has.
func (s *statement) addPeriod(stripeMeter string, w catalog.Window, t time.Time) *period {
	for _, p := range s.periods {
		switch {
		case p.StripeMeter != stripeMeter:
		case p.PeriodStart.After(t):
			w.End = meter.Earliest(w.End, p.PeriodStart)
		case p.PeriodEnd.After(w.Start):
			w.Start = p.PeriodEnd
		}
	}
	p := &period{usageStart: w.Start, usageEnd: w.End, shares: map[eventpage.TallyKey]share{}, Line: Line{
		ID: lineID(w.Start, stripeMeter), Org: s.account.Org, Meter: strings.Join(s.meters[stripeMeter], ","), StripeMeter: stripeMeter,
		PeriodStart: w.Start, PeriodEnd: w.End, Customer: s.account.StripeCustomer, Differences: []LineDifference{}, Resolutions: []Resolution{},
	}}
	s.periods = append(s.periods, p)
	slices.SortFunc(s.periods, func(a, b *period) int {
		return cmp.Or(a.PeriodStart.Compare(b.PeriodStart), cmp.Compare(a.StripeMeter, b.StripeMeter))
	})
	return p
}

// periodFor makes a period where no charge has one: the billing month that was
// in force then.
func (s *statement) periodFor(stripeMeter string, t time.Time) *period {
	if p := s.periodAt(stripeMeter, t); p != nil {
		return p
	}
	var cycle catalog.Cycle
	for _, u := range s.ours.Uses {
		if u.Terms.BillAs == stripeMeter && min(u.Terms.SinceMilli/1000, u.Last) <= t.Unix() && t.Unix() <= u.Last {
			if u.Terms.PeriodStart != 0 {
				cycle.Anchor = unix(u.Terms.PeriodStart)
			}
			break
		}
	}
	// Only the real anchor tells where a month ends that began on a short month's last day.
	if present := (catalog.Cycle{Anchor: s.account.Anchor}); catalog.BillingMonth.At(t, present).Start.Equal(cycle.Anchor) {
		cycle = present
	}
	return s.addPeriod(stripeMeter, catalog.BillingMonth.At(t, cycle), t)
}

func (s *statement) placeReports() {
	due := func(p *period, at time.Time) {
		if at = meter.Earliest(at, p.PeriodEnd.Add(-time.Second)); at.After(p.lastDue) {
			p.lastDue = at
		}
	}
	for _, report := range s.ours.Reports {
		p := s.periodAt(report.StripeMeter, report.Timestamp.Add(-time.Second))
		if p != nil && p.tookFromNext(report) {
			p.usageEnd = p.PeriodEnd.Add(time.Second)
			s.periodFor(p.StripeMeter, p.PeriodEnd).usageStart = p.usageEnd
		} else {
			p = s.periodFor(report.StripeMeter, report.Timestamp)
		}
		p.reports = append(p.reports, report)
		due(p, report.Timestamp)
	}
	for _, u := range s.ours.Unreported {
		p := s.periodFor(u.StripeMeter, u.Timestamp)
		p.unreported += u.Quantity
		due(p, u.Timestamp)
	}
}

// tookFromNext reports whether a period that was cut short has invoiced a report
// of the very second in which it ended.
func (p *period) tookFromNext(report billing.Report) bool {
	c := p.charge
	if !report.Timestamp.Equal(p.PeriodEnd) || report.Status != billing.Sent ||
		c == nil || c.invoice == nil || c.invoice.BillingReason == stripe.InvoiceBillingReasonSubscriptionCycle {
		return false
	}
	return p.units(sent)+report.Quantity <= c.quantity
}

// unix is for times that are always set, so 0 is the epoch.
func unix(second int64) time.Time { return time.Unix(second, 0).UTC() }

func sent(r billing.Report) bool { return r.Status == billing.Sent }

func (p *period) units(wanted func(billing.Report) bool) (total int64) {
	for _, report := range p.reports {
		if wanted(report) {
			total += report.Quantity
		}
	}
	return total
}
