package meter

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A Quota is an org's limit in its present window. A window that only other
// plans limit is unlimited and not Listed.
type Quota struct {
	catalog.Quota
	Window catalog.Window
	Listed bool
}

// foldMeter starts from the plan's limit. A lasting override replaces that,
// add-ons add to it, and a temporary override replaces the sum.
func (e *Entitlements) foldMeter(meter *catalog.Meter) Entitlement {
	right := Entitlement{Meter: meter, Included: meter.Free}
	var listed []catalog.Quota
	if e.Plan != nil {
		listed = e.Plan.Quotas[meter.Name]
	}
	for _, per := range windowsOf(meter) {
		q := Quota{Quota: catalog.Quota{Limit: catalog.Unlimited, Per: per, Over: catalog.Block}, Window: per.At(e.now, e.Account.cycle()), Listed: meter.Free}
		if i := slices.IndexFunc(listed, func(q catalog.Quota) bool { return q.Per == per }); i >= 0 {
			q.Quota, q.Listed = listed[i], true
		}
		e.override(&q, meter, false)
		if q.Limit != catalog.Unlimited && len(listed) > 0 && per == mainWindow(listed) {
			for _, addOn := range e.addOns {
				q.Limit = min(catalog.MaxLimit, q.Limit+addOn.Adds[meter.Name]*addOn.quantity)
			}
		}
		e.override(&q, meter, true)
		q.applySwitch(e.Account.Overage[meter.Name])
		right.Quotas, right.Included = append(right.Quotas, q), right.Included || q.Listed
	}
	if !right.Included {
		return Entitlement{Meter: meter}
	}
	for _, q := range right.Quotas {
		e.within(q.Window)
	}
	return right
}

func windowsOf(meter *catalog.Meter) []catalog.Per {
	if meter.Kind == catalog.Gauge {
		return []catalog.Per{""}
	}
	return meter.Windows
}

func (e *Entitlements) override(q *Quota, meter *catalog.Meter, temporary bool) {
	for _, o := range e.overrides {
		if o.Meter == meter.Name && o.Per == q.Per && o.ExpiresAt.IsZero() != temporary && !meter.Free {
			q.Limit, q.Listed = o.Limit, true
		}
	}
}

// mainWindow is that of the quota that is sold: the one that bills, or else the
// longest. Shorter ones only pace it.
func mainWindow(quotas []catalog.Quota) catalog.Per {
	if i := slices.IndexFunc(quotas, func(q catalog.Quota) bool { return q.Over == catalog.Bill }); i >= 0 {
		return quotas[i].Per
	}
	length := func(q catalog.Quota) time.Duration {
		sample := time.Unix(0, 0)
		if w := q.Per.At(sample, catalog.Cycle{Months: 12}); !w.End.IsZero() {
			return w.End.Sub(w.Start)
		}
		return cmp.Or(q.Per.Span(), 1<<62)
	}
	return slices.MaxFunc(quotas, func(a, b catalog.Quota) int { return cmp.Compare(length(a), length(b)) }).Per
}

// applySwitch makes a billed quota block where the org has not agreed to pay.
func (q *Quota) applySwitch(s OverageSwitch) {
	if q.Over != catalog.Bill {
		return
	}
	enabled := !q.OptIn
	if s.Enabled != nil {
		enabled = *s.Enabled
	}
	// Without a price nothing could keep the org within its cap.
	if !enabled || q.Limit == catalog.Unlimited || (s.SpendingCap.Valid && !q.UnitPrice.Valid) {
		q.Over = catalog.Block
		return
	}
	if s.SpendingCap.Valid && q.UnitPrice.Decimal.IsPositive() {
		whole, _ := s.SpendingCap.Decimal.QuoRem(q.UnitPrice.Decimal, 0)
		if units := decimal.Min(whole, decimal.NewFromInt(catalog.MaxLimit)).IntPart(); q.Cap == catalog.Unlimited || units < q.Cap {
			q.Cap = units
		}
	}
}

// bound is the quota's hard limit, if it has one.
func bound(q *catalog.Quota) (b Bound, hard bool) {
	switch {
	case q.Limit == catalog.Unlimited || q.Over == catalog.Warn:
		return Bound{}, false
	case q.Over != catalog.Bill:
		return Bound{Limit: q.Limit}, true
	case q.Cap == catalog.Unlimited:
		return Bound{}, false
	default:
		return Bound{Limit: q.Limit, Cap: q.Cap}, true
	}
}

// allowance is how many units come before billed ones.
func (q *Quota) allowance() int64 {
	if q.Over == catalog.Bill {
		return q.Limit
	}
	return catalog.Unlimited
}

// windowName tells the quota's window from every other. It has no spaces or commas.
func (q *Quota) windowName() string {
	if q.Window.End.IsZero() {
		return strings.ReplaceAll(string(q.Per), " ", ":")
	}
	return string(q.Per) + ":" + q.Window.Start.Format("20060102T150405")
}
