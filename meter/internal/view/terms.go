package view

import (
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/rollup"
)

// termsOf gives all that an event must carry to be placed by a replay of the ledger.
//
// Terms sort by Revision and then SinceMilli. So Since must grow with each catalog,
// whatever time the view is of, and yet stay before the Since of the terms that the
// clock brings next. Other meters' windows, which narrow Valid, have no say in it.
func (v *View) termsOf(right account.Entitlement) rollup.Terms {
	e := v.Entitlements
	t, since := rollup.Terms{Revision: v.Terms.Revision}, account.LastDate(e)
	end := dates.Earliest(account.NextDate(e), catalog.Month.At(account.Time(e), catalog.Cycle{}).End)
	if !e.Account.Anchor.IsZero() {
		month := account.BillingMonth(e)
		t.PeriodStart, since, end = month.Start.Unix(), dates.Later(since, month.Start), dates.Earliest(end, month.End)
	}
	var counted []string
	for i := range right.Quotas {
		q := &right.Quotas[i]
		if q.Per.Span() > 0 {
			continue // a rolling quota never bills, and tallies do not say when their units left it
		}
		since, end = dates.Later(since, q.Window.Start), dates.Earliest(end, q.Window.End)
		counted = append(counted, account.WindowName(q))
		if q.Over == catalog.Bill || len(q.Lots) > 0 {
			t.Allowance, t.Window, t.WindowStart, t.Lots = q.Limit, account.WindowName(q), q.Window.Start.Unix(), lotsOf(right.Meter.Name, q)
		}
		if q.Over == catalog.Bill {
			t.BillAs, t.Cap = q.StripeMeter, v.capOf(right.Meter, q)
		}
	}
	t.SinceMilli, t.Counted = max(since.UnixMilli(), min(v.Edition.Since.UnixMilli(), end.UnixMilli()-1)), strings.Join(counted, ",")
	return t
}

// capOf keeps the plan's cap and the org's apart. The quota's own Cap has both in
// units, which is right only while the price stays the same.
func (v *View) capOf(meter *catalog.Meter, q *account.Quota) (c rollup.Cap) {
	for _, listed := range v.Plan.Quotas[meter.Name] {
		if listed.Per == q.Per && listed.Cap != catalog.Unlimited {
			c.HasUnits, c.Units = true, listed.Cap
		}
	}
	if q.UnitPrice.Valid {
		c.UnitPrice = q.UnitPrice.Decimal.String()
	}
	if amount := v.Account.Overage[meter.Name].SpendingCap; amount.Valid {
		c.Amount = amount.Decimal.String()
	}
	return c
}

func lotsOf(meter string, q *account.Quota) (lots rollup.Lots) {
	for _, lot := range q.Lots {
		carried := rollup.Lot{Name: lot.Window, Units: lot.Units}
		if g := lot.Grant; lot.Window != g.Window() {
			carried.AfterUnits, carried.AfterMilli = g.Credits[meter]-lot.Units, g.ExpiresAt.UnixMilli()
		}
		lots = lots.With(carried)
	}
	return lots
}

// lotTerms are those of the part of an event that a lot's counter takes in place of a quota's.
func lotTerms(t rollup.Terms, meter string, q *account.Quota, lot *account.Lot) rollup.Terms {
	window := account.WindowName(q)
	others := slices.DeleteFunc(strings.Split(t.Counted, ","), func(name string) bool { return name == "" || name == window })
	t.Counted, t.Lots, t.Lot = strings.Join(append(others, lot.Grant.Window()), ","), lotsOf(meter, q), lot.Window
	return t
}
