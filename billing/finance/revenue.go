package finance

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Snapshot is one UTC day in one currency. Amounts are decimals in its main
// unit, and MRR = Opening + New + Imported + Expansion - Contraction - Churned.
type Snapshot struct {
	Date     string `json:"date"`
	Currency string `json:"currency"`
	Status   string `json:"status" enum:"final,late,open" doc:"late: no node ran at the day's end, so some of its changes may be in a later day. open: not closed yet."`

	Opening     string `json:"opening_mrr"`
	New         string `json:"new_mrr"`
	Imported    string `json:"imported_mrr" doc:"Of orgs that paid before Tollgate followed them."`
	Expansion   string `json:"expansion_mrr"`
	Contraction string `json:"contraction_mrr"`
	Churned     string `json:"churned_mrr"`
	MRR         string `json:"mrr"`
	ARR         string `json:"arr"`
	Cancelled   string `json:"cancelled_mrr" doc:"Of orgs that gave notice, or left without. It stays in MRR until they churn."`

	PayingOrgs    int64 `json:"paying_orgs"`
	NewOrgs       int64 `json:"new_orgs"`
	ImportedOrgs  int64 `json:"imported_orgs"`
	ChurnedOrgs   int64 `json:"churned_orgs"`
	CancelledOrgs int64 `json:"cancelled_orgs"`
}

// A Movement is one org's part in a [Snapshot].
type Movement struct {
	Date      string `json:"date"`
	Org       string `json:"org"`
	Currency  string `json:"currency"`
	Kind      string `json:"kind" enum:"new,imported,expansion,contraction,churned,unchanged"`
	From      string `json:"from_mrr"`
	To        string `json:"to_mrr"`
	Cancelled bool   `json:"cancelled"`
}

const (
	movedNew      = "new"
	movedImported = "imported"
	movedUp       = "expansion"
	movedDown     = "contraction"
	movedChurned  = "churned"
	unmoved       = "unchanged"
	cancelled     = "cancelled" // counted beside the movements
)

// totals are in minor units.
type totals struct {
	Opening int64          `json:"opening"`
	MRR     int64          `json:"mrr"`
	ARR     int64          `json:"arr"`
	Orgs    int64          `json:"orgs"`
	Moved   map[string]sum `json:"moved,omitempty"`
}

type sum struct {
	MRR  int64 `json:"mrr"`
	Orgs int64 `json:"orgs"`
}

func (c change) kind(currency string) string {
	switch before, after := c.Before[currency], c.After[currency]; {
	case !before.Paying && after.Paying && c.Imported:
		return movedImported
	case !before.Paying && after.Paying:
		return movedNew
	case before.Paying && !after.Paying:
		return movedChurned
	case after.MRR > before.MRR:
		return movedUp
	case after.MRR < before.MRR:
		return movedDown
	default:
		return unmoved
	}
}

// cancelled is true on the first day on which it is known that an org will go.
func (c change) cancelled(currency string) bool {
	before, after := c.Before[currency], c.After[currency]
	return !before.Leaving && (after.Leaving || (before.Paying && !after.Paying))
}

func (t *totals) apply(c change, currency string) {
	before, after, kind := c.Before[currency], c.After[currency], c.kind(currency)
	t.MRR, t.ARR = t.MRR+after.MRR-before.MRR, t.ARR+after.ARR-before.ARR
	switch kind {
	case movedNew, movedImported:
		t.Orgs++
	case movedChurned:
		t.Orgs--
	}
	if kind != unmoved {
		t.count(kind, max(after.MRR-before.MRR, before.MRR-after.MRR))
	}
	if after.Paying {
		before = after
	}
	if c.cancelled(currency) {
		t.count(cancelled, before.MRR)
	}
}

func (t *totals) count(kind string, mrr int64) {
	if t.Moved == nil {
		t.Moved = map[string]sum{}
	}
	t.Moved[kind] = sum{t.Moved[kind].MRR + mrr, t.Moved[kind].Orgs + 1}
}

// Snapshots returns the days of a range up to today, oldest first. A currency
// has a row on each day from its first paying org.
func (r *Records) Snapshots(ctx context.Context, days rollup.Range) ([]Snapshot, error) {
	b, err := r.loadOpenDays(ctx)
	if err != nil {
		return nil, err
	}
	var rows []Snapshot
	err = each(ctx, r.store, kindClosing, days, func(c closing) {
		if status := "final"; c.Day.Before(b.Value.Due) { // a later one was closed since the open days were read
			if c.Late {
				status = "late"
			}
			rows = append(rows, c.rows(status)...)
		}
	})
	if err != nil {
		return nil, err
	}
	c, err := r.closingBefore(ctx, b.Value.Due)
	today := b.Value.today(r.cfg.Now())
	for date := b.Value.Due; err == nil && !date.After(today) && date.Before(days.To); date = date.Add(day) {
		if c, err = r.addUp(ctx, c, date); within(days, date) {
			rows = append(rows, c.rows("open")...)
		}
	}
	return rows, err
}

func (c closing) rows(status string) (rows []Snapshot) {
	for _, currency := range slices.Sorted(maps.Keys(c.Totals)) {
		t := c.Totals[currency]
		moved := func(kind string) string { return amount(t.Moved[kind].MRR, currency) }
		rows = append(rows, Snapshot{
			Date: c.Day.Format(time.DateOnly), Currency: currency, Status: status,
			Opening: amount(t.Opening, currency), MRR: amount(t.MRR, currency), ARR: amount(t.ARR, currency),
			New: moved(movedNew), Imported: moved(movedImported), Expansion: moved(movedUp), Contraction: moved(movedDown),
			Churned: moved(movedChurned), Cancelled: moved(cancelled),
			PayingOrgs: t.Orgs, NewOrgs: t.Moved[movedNew].Orgs, ImportedOrgs: t.Moved[movedImported].Orgs,
			ChurnedOrgs: t.Moved[movedChurned].Orgs, CancelledOrgs: t.Moved[cancelled].Orgs,
		})
	}
	return rows
}

// Movements returns a page of what lies behind the snapshots, oldest first.
func (r *Records) Movements(ctx context.Context, q Query) ([]Movement, string, error) {
	return pageOf(ctx, r.store, kindChange, q, func(c change) (rows []Movement, _ error) {
		for _, currency := range c.currencies() {
			if kind, cancelled := c.kind(currency), c.cancelled(currency); q.wants(c.Org) && (kind != unmoved || cancelled) {
				rows = append(rows, Movement{
					Date: c.Day.Format(time.DateOnly), Org: c.Org, Currency: currency, Kind: kind, Cancelled: cancelled,
					From: amount(c.Before[currency].MRR, currency), To: amount(c.After[currency].MRR, currency),
				})
			}
		}
		return rows, nil
	})
}

func amount(minor int64, currency string) string {
	return billing.MoneyFromMinor(minor, currency).Amount
}
