package gateway_test

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// This file is the simulation's own bookkeeping. It is told what each customer
// did, imports nothing of Tollgate's, and reads nothing from Stripe.

const simulatedPlans = `
version: 1
meters: {calls: {}, seats: {kind: gauge}}
plans:
  free: {}
  pro:
    falls_to: free
    stripe_prices: [{key: pro_month, amount: "19.99", per: month}, {key: pro_year, amount: "199", per: year}]
    quotas:
      calls: {limit: 100, per: billing_month, over: bill, stripe_meter: extra, unit_price: "0.10"}
      seats: {limit: 1}
  max:
    falls_to: free
    stripe_prices: [{key: max_month, amount: "60", per: month}, {key: max_year, amount: "600", per: year}]
    quotas:
      calls: {limit: 200, per: billing_month, over: bill, stripe_meter: extra, unit_price: "0.025"}
      seats: {limit: 5}
  scale:
    falls_to: free
    stripe_prices: [{key: scale_month, amount: "149", per: month}, {key: scale_year, amount: "1490", per: year}]
    quotas:
      calls: {limit: 300, per: billing_month, over: bill, stripe_meter: extra}
      seats: {limit: 20}
add_ons:
  seat:
    plans: [pro, max, scale]
    adds: {seats: 1}
    stripe_prices: [{key: seat_month, amount: "4.50", per: month}, {key: seat_year, amount: "45", per: year}]
grants:
  pack: {credits: {calls: 50}, stripe_prices: [{key: pack, amount: "3"}]}
`

const (
	oneDay = 24 * time.Hour
	// These count from the renewal whose payment fails an hour later.
	graceEnds     = 10*oneDay + time.Hour
	stripeGivesUp = 15*oneDay + time.Hour
)

var (
	paidPlans = []string{"pro", "max", "scale"}
	included  = map[string]int64{"pro": 100, "max": 200, "scale": 300}
	listCents = map[string]int64{
		"pro_month": 1999, "pro_year": 19900, "max_month": 6000, "max_year": 60000, "scale_month": 14900, "scale_year": 149000,
		"seat_month": 450, "seat_year": 4500, "pack": 300,
	}
)

func overageCents(plan string, calls int64) int64 {
	switch plan {
	case "pro":
		return 10 * calls
	case "max":
		return (5*calls + 1) / 2
	default: // 2 cents for the first hundred, then 1
		return calls + min(calls, 100)
	}
}

// A deal is what a customer pays for. It has no plan while there is no subscription.
type deal struct {
	plan, cycle string
	seats       int64
}

type billedLine struct {
	price           string
	quantity, cents int64
}

func (d deal) lines() []billedLine {
	plan, seat := d.plan+"_"+d.cycle, "seat_"+d.cycle
	return []billedLine{{plan, 1, listCents[plan]}, {seat, d.seats, d.seats * listCents[seat]}}
}

// invoiceText leaves out the lines of nothing, and is empty if there are no others.
func invoiceText(at time.Time, lines []billedLine) string {
	var parts []string
	for _, l := range lines {
		if l.quantity != 0 || l.cents != 0 {
			parts = append(parts, fmt.Sprintf("%d %s for %d", l.quantity, l.price, l.cents))
		}
	}
	if slices.Sort(parts); parts == nil {
		return ""
	}
	return at.Format(time.DateOnly) + ": " + strings.Join(parts, ", ")
}

// A forecast is what one customer should be billed.
type forecast struct {
	deal
	nextPlan string // from the period's end
	ending   bool
	anchor   time.Time
	month    int // how many have ended since the anchor

	used, over, credits int64 // used is of this month's allowance

	hadRefund bool // a balance in Stripe may pay in place of the card
	// These are set from a renewal with a bad card until the customer pays.
	failedAt              time.Time
	owesPlan, owesOverage bool

	invoices []string
	unbilled []string // overage that Stripe dropped as it gave up on the customer
}

func (b *forecast) monthStart(n int) time.Time {
	a := b.anchor
	lastDay := time.Date(a.Year(), a.Month()+time.Month(n)+1, 0, 0, 0, 0, 0, time.UTC).Day()
	return time.Date(a.Year(), a.Month()+time.Month(n), min(a.Day(), lastDay), a.Hour(), a.Minute(), a.Second(), 0, time.UTC)
}

func (b *forecast) invoice(at time.Time, lines ...billedLine) {
	var total int64
	for _, l := range lines {
		total += l.cents
	}
	b.hadRefund = b.hadRefund || total < 0
	if text := invoiceText(at, lines); text != "" {
		b.invoices = append(b.invoices, text)
	}
}

func (b *forecast) invoiceOverage(at time.Time) {
	b.invoice(at, billedLine{b.plan + "_extra", b.over, overageCents(b.plan, b.over)})
	b.over = 0
}

// restOfPeriod is a line's share from a time on, to be charged (1) or given back (-1).
func (b *forecast) restOfPeriod(at time.Time, l billedLine, sign int64) billedLine {
	start, end := b.monthStart(b.month), b.monthStart(b.month+1)
	if b.cycle == "year" {
		start, end = b.anchor, b.monthStart(12)
	}
	left, whole := end.Unix()-at.Unix(), end.Unix()-start.Unix()
	l.cents = sign * ((2*l.cents*left + whole) / (2 * whole))
	return l
}

// begin starts a period now, and gives back the rest of any other.
func (b *forecast) begin(at time.Time, d deal) {
	lines := d.lines()
	if b.plan != "" {
		b.invoiceOverage(at)
		for _, l := range b.lines() {
			lines = append(lines, b.restOfPeriod(at, l, -1))
		}
	}
	b.invoice(at, lines...)
	b.deal, b.anchor, b.month, b.used = d, at, 0, 0
}

// change gives another plan or number of seats within the period.
func (b *forecast) change(at time.Time, d deal) {
	if d.plan != b.plan {
		b.invoiceOverage(at)
	}
	var lines []billedLine
	for i, old := range b.lines() {
		if l := d.lines()[i]; l != old {
			lines = append(lines, b.restOfPeriod(at, old, -1), b.restOfPeriod(at, l, 1))
		}
	}
	b.invoice(at, lines...)
	b.deal = d
}

func (b *forecast) end(at time.Time) {
	b.invoiceOverage(at)
	b.deal, b.nextPlan, b.ending, b.owesPlan = deal{}, "", false, false
}

func (b *forecast) monthEnds(at time.Time) bool {
	return b.plan != "" && at.Equal(b.monthStart(b.month+1))
}

func (b *forecast) turnMonth(at time.Time, badCard bool) {
	renews, plan, hadOverage := b.cycle == "month", b.plan, b.over > 0
	if renews && b.ending {
		b.end(at)
		return
	}
	b.invoiceOverage(at)
	b.month, b.used = b.month+1, 0
	if renews {
		if b.nextPlan != "" {
			b.plan, b.nextPlan = b.nextPlan, ""
		}
		b.invoice(at, b.lines()...)
	}
	if badCard {
		b.failedAt, b.owesPlan, b.owesOverage = at, renews, hadOverage && plan == b.plan
	}
}

// dun ends a subscription whose retries have run out. Stripe ends an overage
// subscription that owes too in the same second, with no last invoice.
func (b *forecast) dun(at time.Time) (ended bool) {
	if !b.owesPlan || at.Sub(b.failedAt) < stripeGivesUp {
		return false
	}
	if b.owesOverage && b.over > 0 {
		b.unbilled, b.over = append(b.unbilled, fmt.Sprintf("%d for %d", b.over, overageCents(b.plan, b.over))), 0
	}
	b.end(at)
	return true
}

func (b *forecast) status(at time.Time) string {
	switch {
	case !b.owesPlan:
		return "active"
	case at.Sub(b.failedAt) < graceEnds:
		return "grace"
	default:
		return "read_only"
	}
}

// refuses is for an org whose plan is paid for and whose overage is not.
func (b *forecast) refuses(at time.Time, calls int64) bool {
	return b.owesOverage && !b.failedAt.IsZero() && at.Sub(b.failedAt) >= graceEnds && calls > max(0, included[b.plan]-b.used)+b.credits
}

// use takes calls from the allowance, then from credits, and bills the rest.
func (b *forecast) use(calls int64) (credited, billed int64) {
	allowed := min(calls, max(0, included[b.plan]-b.used))
	credited = min(calls-allowed, b.credits)
	billed = calls - allowed - credited
	b.used, b.credits, b.over = b.used+allowed, b.credits-credited, b.over+billed
	return credited, billed
}
