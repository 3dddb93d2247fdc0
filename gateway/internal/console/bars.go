package console

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A projection waits until this share of its window has passed; before that it is noise.
const projectAfter = 20 // a twentieth

// A standing is what both pages show of an org.
type standing struct {
	meter.OrgStatus
	Org  string
	Bars []bar
}

// A bar is a quota, ready to draw.
type bar struct {
	meter.QuotaStatus
	Bills     bool
	Cost      *billing.Money // of the overage so far, at the catalog's unit price
	Projected int64          // by the window's end, at its average pace so far; 0 if there is no telling
	FullAt    time.Time      // when that pace reaches the limit, if it will

	cost decimal.Decimal
}

// readStanding asks the API first, so the account is read only for a visitor who may see the org.
func readStanding(ctx context.Context, v *visit, org string) (standing, meter.Account, error) {
	status, err := get[meter.OrgStatus](ctx, v, orgCall(org, "/entitlements"))
	if err != nil {
		return standing{}, meter.Account{}, err
	}
	engine := v.pages.cfg.Engine
	account, err := engine.Account(ctx, org)
	return standing{status, org, barsOf(status, meter.Entitle(engine.Catalog(), &account, v.Now), v.Now)}, account, err
}

func barsOf(status meter.OrgStatus, rights *meter.Entitlements, now time.Time) (bars []bar) {
	for _, right := range rights.Meters {
		for _, quota := range right.Quotas {
			i := slices.IndexFunc(status.Quotas, func(q meter.QuotaStatus) bool { return q.Meter == right.Meter.Name && q.Per == quota.Per })
			if i < 0 {
				continue
			}
			b := bar{QuotaStatus: status.Quotas[i], Bills: quota.Over == catalog.Bill}
			if b.Overage > 0 && quota.UnitPrice.Valid {
				b.cost = quota.UnitPrice.Decimal.Mul(decimal.NewFromInt(b.Overage))
				b.Cost = new(estimate(b.cost, rights.Catalog.Currency))
			}
			b.project(quota.Window, now)
			bars = append(bars, b)
		}
	}
	return bars
}

func (b *bar) project(w catalog.Window, now time.Time) {
	length, passed := w.End.Sub(w.Start), now.Sub(w.Start)
	if w.End.IsZero() || b.Used == 0 || passed < length/projectAfter {
		return
	}
	b.Projected = scale(b.Used, int64(length), int64(passed))
	if b.Remaining != nil && *b.Remaining > 0 && b.Projected > b.Used+*b.Remaining {
		b.FullAt = now.Add(time.Duration(scale(int64(passed), *b.Remaining, b.Used)))
	}
}

// scale is n × times ÷ over, without overflow.
func scale(n, times, over int64) int64 {
	exact := decimal.NewFromInt(n).Mul(decimal.NewFromInt(times)).DivRound(decimal.NewFromInt(over), 0)
	return decimal.Min(exact, decimal.NewFromInt(math.MaxInt64)).IntPart()
}

// Past is how far use has gone beyond the limit.
func (b bar) Past() int64 { return max(0, b.Used-*b.Limit) }

// The bar is as long as the limit, or as what is used once that is more.
func (b bar) length() int64 { return max(*b.Limit, b.Used) }

// UsedShare is the length of the solid part.
func (b bar) UsedShare() string { return share(b.Used, b.length()) }

// ProjectedShare is the length of the pale part.
func (b bar) ProjectedShare() string { return share(b.Projected, b.length()) }

// LimitShare is where the limit is marked.
func (b bar) LimitShare() string { return share(*b.Limit, b.length()) }

// TruePercent goes on past 100.
func (b bar) TruePercent() int64 {
	if b.Past() == 0 || *b.Limit == 0 {
		return b.Percent
	}
	return scale(b.Used, 100, *b.Limit)
}

// When writes a time as finely as the window needs.
func (b bar) When(t time.Time) string {
	if b.Per == catalog.Hour || b.Per == catalog.Day || b.Per.Span() > 0 {
		return t.UTC().Format("2 Jan, 15:04 UTC")
	}
	return t.UTC().Format("2 Jan")
}

// Window names the span that the limit is for.
func (b bar) Window() string { return windowName(b.Per) }

func windowName(per catalog.Per) string {
	switch {
	case per == "":
		return "in use"
	case per == catalog.Lifetime:
		return "in all"
	case per.Span() > 0:
		return "in a " + string(per)
	default:
		return "per " + words(per)
	}
}

// charted lists the meters that a chart can show, counters first.
func (s standing) charted(cat *catalog.Catalog) (names []string) {
	for _, kind := range []catalog.Kind{catalog.Counter, catalog.Gauge} {
		for _, m := range cat.Meters {
			if m.Kind == kind && slices.ContainsFunc(s.Bars, func(b bar) bool { return b.Meter == m.Name }) {
				names = append(names, m.Name)
			}
		}
	}
	return names
}
