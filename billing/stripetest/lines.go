package stripetest

import (
	"cmp"
	"fmt"
)

// An entry is what a line and an invoice item share.
type entry struct {
	Invoice      nullable `json:"invoice"`
	Description  nullable `json:"description"`
	Period       period   `json:"period"`
	Price        *price   `json:"price"`
	Quantity     int64    `json:"quantity"`
	Amount       int64    `json:"amount"`
	Currency     string   `json:"currency"`
	Proration    bool     `json:"proration"`
	Discountable bool     `json:"discountable"`
	Subscription nullable `json:"subscription"`
	Item         string   `json:"subscription_item,omitempty"`
}

// A line is one charge on an invoice.
type line struct {
	entry
	ID          string           `json:"id"`
	Object      string           `json:"object"`
	Live        bool             `json:"livemode"`
	Type        string           `json:"type"`
	Metadata    metadata         `json:"metadata"`
	Discounts   []discountAmount `json:"discount_amounts"`
	InvoiceItem string           `json:"invoice_item,omitempty"`

	// recount is set on a line of usage, and runs again when its invoice is finalised.
	recount func()
}

func (l *line) cursor() string { return l.ID }

type discountAmount struct {
	Amount   int64  `json:"amount"`
	Discount string `json:"discount"`
}

func (sub *subscription) line(it *item, over period) *line {
	l := &line{Type: "subscription", Metadata: sub.Metadata, entry: entry{
		Period: over, Price: it.Price, Currency: sub.Currency, Discountable: true, Subscription: nullable(sub.ID), Item: it.ID,
	}}
	l.setQuantity(it.quantity())
	return l
}

func (l *line) setQuantity(n int64) {
	l.Quantity, l.Amount = n, rounded(l.Price.cost(n))
	l.Description = nullable(fmt.Sprintf("%d × %s", n, l.Price.name))
}

// advanceLines charge for the period that has just begun. A short one is prorated, or else free.
func (sub *subscription) advanceLines(prorate bool) (lines []*line) {
	if sub.Status != trialing && sub.interval().around(sub.Anchor, sub.PeriodStart).Start != sub.PeriodStart {
		if !prorate {
			return nil
		}
		return sub.prorations(sub.Items.all, sub.PeriodStart, debit)
	}
	for _, it := range sub.Items.all {
		if it.Price.metered() {
			continue
		}
		l := sub.line(it, period{sub.PeriodStart, sub.PeriodEnd})
		if sub.Status == trialing {
			l.Amount, l.Description = 0, nullable("Trial period for "+it.Price.name)
		}
		lines = append(lines, l)
	}
	return lines
}

// The directions of a proration.
const (
	debit  = 1
	credit = -1
)

// prorations charge or credit the rest of the period, by the second, at the price less any percentage off.
func (sub *subscription) prorations(items []*item, from moment, direction int64) (lines []*line) {
	if sub.Status == trialing || sub.Status == paused || from >= sub.PeriodEnd {
		return nil
	}
	cycle := sub.interval().around(sub.Anchor, sub.PeriodStart)
	for _, it := range items {
		if it.Price.metered() {
			continue
		}
		cost := it.Price.cost(it.quantity())
		if d := cmp.Or(sub.Discount, sub.customer.Discount); d != nil {
			cost = cost.Mul(hundred.Sub(d.Coupon.percent)).Shift(-2)
		}
		l := sub.line(it, period{from, sub.PeriodEnd})
		l.Type, l.Proration, l.Discountable, l.Metadata = "invoiceitem", true, false, nil
		l.Amount = direction * share(cost, int64(sub.PeriodEnd-from), int64(cycle.End-cycle.Start))
		what := "Remaining"
		if direction == credit {
			what = "Unused"
		}
		l.Description = nullable(fmt.Sprintf("%s time on %s after %s", what, l.Description, from.time().Format("02 Jan 2006")))
		lines = append(lines, l)
	}
	return lines
}

// usageLines bill metered items in arrears. A period that is cut short takes
// in what has arrived so far for its last second. Usage in a trial is free.
func (s *Server) usageLines(sub *subscription, items []*item, until moment, cutShort bool) (lines []*line) {
	to, free := mark{at: until}, sub.Status == trialing || sub.Status == paused
	if cutShort {
		to.arrival = len(s.counted)
	}
	for _, it := range items {
		if !it.Price.metered() {
			continue
		}
		from, of := it.usageFrom, series{sub.Customer, it.Price.eventName}
		l := sub.line(it, period{from.at, until})
		l.recount = func() {
			if l.setQuantity(s.usage(of, from, to)); free {
				l.Amount = 0
			}
		}
		l.recount()
		lines = append(lines, l)
	}
	return lines
}

func (s *Server) usage(of series, from, to mark) (total int64) {
	for _, i := range s.bySeries[of] {
		a := s.counted[i]
		if at := (mark{moment(a.Timestamp.Unix()), i}); a.overwrittenAt.IsZero() && !at.before(from) && at.before(to) {
			total += a.Value
		}
	}
	return total
}
