package account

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
	// Lots are the credits that are spent after Limit, in order.
	Lots []Lot

	onlyCredits bool // the plan lacks the meter
}

func (e *Entitlements) foldMeter(meter *catalog.Meter) Entitlement {
	right := Entitlement{Meter: meter, Included: meter.Free}
	main := MainWindow(e, meter)
	for _, per := range windowsOf(meter) {
		q := e.foldLimit(meter, per, main)
		q.Window = per.At(e.now, Cycle(&e.Account.Subscription))
		if q.applySwitch(e.Account.Overage[meter.Name]); q.Over == catalog.Bill && !e.invoiced() {
			q.Over = catalog.Block
		}
		right.Quotas, right.Included = append(right.Quotas, q), right.Included || q.Listed
	}
	if e.foldCredits(&right, main); !right.Included {
		return Entitlement{Meter: meter}
	}
	for _, q := range right.Quotas {
		e.within(q.Window)
	}
	return right
}

// foldLimit starts from the plan's limit. A lasting override replaces that,
// add-ons add to it, and a temporary override replaces the sum.
func (e *Entitlements) foldLimit(meter *catalog.Meter, per, main catalog.Per) Quota {
	q := Quota{Quota: catalog.Quota{Limit: catalog.Unlimited, Per: per, Over: catalog.Block}, Listed: meter.Free}
	if e.Plan != nil {
		listed := e.Plan.Quotas[meter.Name]
		if i := slices.IndexFunc(listed, func(q catalog.Quota) bool { return q.Per == per }); i >= 0 {
			q.Quota, q.Listed = listed[i], true
		}
	}
	e.override(&q, meter, main, false)
	if q.Limit != catalog.Unlimited && per == main {
		for _, addOn := range e.addOns {
			q.Limit = min(catalog.MaxLimit, q.Limit+addOn.Adds[meter.Name]*addOn.Quantity)
		}
	}
	e.override(&q, meter, main, true)
	return q
}

func windowsOf(meter *catalog.Meter) []catalog.Per {
	if meter.Kind == catalog.Gauge {
		return []catalog.Per{""}
	}
	return meter.Windows
}

func (e *Entitlements) override(q *Quota, meter *catalog.Meter, main catalog.Per, temporary bool) {
	for _, o := range e.overrides {
		if o.Meter == meter.Name && cmp.Or(o.Per, main) == q.Per && o.ExpiresAt.IsZero() != temporary && !meter.Free {
			q.Limit, q.Listed = o.Limit, true
		}
	}
}

// MainWindow is that of the quota that is sold: the one that bills, or else the
// longest. Shorter ones only pace it.
func MainWindow(e *Entitlements, meter *catalog.Meter) catalog.Per {
	windows := windowsOf(meter)
	if e.Plan != nil && len(e.Plan.Quotas[meter.Name]) > 0 {
		windows = nil
		for _, q := range e.Plan.Quotas[meter.Name] {
			if q.Over == catalog.Bill {
				return q.Per
			}
			windows = append(windows, q.Per)
		}
	}
	// Measured at one fixed time, so that February does not change the answer.
	length := func(per catalog.Per) time.Duration {
		if w := per.At(time.Unix(0, 0), catalog.Cycle{Months: e.Account.Months}); !w.End.IsZero() {
			return w.End.Sub(w.Start)
		}
		return cmp.Or(per.Span(), 1<<62)
	}
	return slices.MaxFunc(windows, func(a, b catalog.Per) int { return cmp.Compare(length(a), length(b)) })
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

// HardLimit is the included units and the overage at which a quota refuses, if it does.
func HardLimit(q *catalog.Quota) (limit, overageCap int64, hard bool) {
	switch {
	case q.Limit == catalog.Unlimited || q.Over == catalog.Warn:
		return 0, 0, false
	case q.Over != catalog.Bill:
		return q.Limit, 0, true
	case q.Cap == catalog.Unlimited:
		return 0, 0, false
	default:
		return q.Limit, q.Cap, true
	}
}

// Allowance is how many units come before billed ones.
func Allowance(q *Quota) int64 {
	if q.Over == catalog.Bill {
		return q.Limit
	}
	return catalog.Unlimited
}

// WindowName tells the quota's window from every other. It has no spaces or commas.
func WindowName(q *Quota) string {
	if q.Window.End.IsZero() {
		return strings.ReplaceAll(string(q.Per), " ", ":")
	}
	const compact = "20060102T150405"
	name := string(q.Per) + ":" + q.Window.Start.Format(compact)
	if q.Per == catalog.BillingPeriod || q.Per == catalog.BillingMonth { // two cycles can start together
		name += "-" + q.Window.End.Format(compact)
	}
	return name
}

// PercentUsed rounds down, so it is 100 only when nothing remains.
func PercentUsed(limit, remaining int64) int64 {
	if remaining == 0 {
		return 100
	}
	return (limit - remaining) * 100 / limit
}

// Alarms counts the thresholds that a count has passed, with its limit as the last.
func Alarms(cat *catalog.Catalog, limit, remaining int64) (passed int) {
	percent := PercentUsed(limit, remaining)
	for _, threshold := range cat.Notices.Thresholds {
		if percent >= threshold.Percent {
			passed++
		}
	}
	if percent == 100 {
		passed++
	}
	return passed
}
