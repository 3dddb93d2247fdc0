package finance

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const maxActiveOrgs = 1_000_000

// Figures say how billing went over a range of days.
type Figures struct {
	From     time.Time `json:"from"`
	To       time.Time `json:"to"`
	Webhooks Timing    `json:"webhook_to_entitlement" doc:"From an event's arrival until it was in force."`
	Events   Timing    `json:"event_to_entitlement" doc:"From its creation in Stripe, so a missed webhook shows."`
	Trials   Ratio     `json:"trial_conversion" doc:"Of the orgs that began a trial, those that have begun to pay since."`
	Upgrades Ratio     `json:"upgrade_conversion" doc:"Of the active orgs that could move to a higher plan, those that did."`
	Overage  Ratio     `json:"overage_frequency" doc:"Of the active orgs, those with billable overage."`
	Recovery Ratio     `json:"payment_recovery" doc:"Of the invoices whose payment failed, those that have been paid since."`
}

// A Ratio is how many of some cases went one way.
type Ratio struct {
	Count     int64  `json:"count"`
	Of        int64  `json:"of" doc:"The cases that are decided."`
	Undecided int64  `json:"undecided" doc:"Trials still running, or invoices still open."`
	Rate      string `json:"rate,omitempty" doc:"count / of, to four places. Absent without cases."`
}

func (r *Ratio) add(counts bool) {
	if r.Of++; counts {
		r.Count++
	}
	r.Rate = decimal.NewFromInt(r.Count).DivRound(decimal.NewFromInt(r.Of), 4).StringFixed(4)
}

// Figures works a range of whole UTC days out from the records. It reads the
// ledger, so it covers what the nodes have shipped.
func (r *Records) Figures(ctx context.Context, days rollup.Range) (Figures, error) {
	f := Figures{From: days.From, To: days.To}
	active, err := r.activeOrgs(ctx, days)
	if err != nil {
		return f, err
	}
	histories, err := r.histories(ctx)
	if err != nil {
		return f, err
	}
	f.Upgrades = r.upgrades(histories, active, days)
	if f.Trials, err = r.trials(ctx, histories, days); err != nil {
		return f, err
	}
	if f.Overage, err = r.overage(ctx, active, days); err != nil {
		return f, err
	}
	if err := r.addTimings(ctx, &f, days); err != nil {
		return f, err
	}
	return f, each(ctx, r.store, kindFailure, days, func(in FailedInvoice) {
		if in.Outcome == open {
			f.Recovery.Undecided++
		} else {
			f.Recovery.add(in.Outcome == recovered)
		}
	})
}

// activeOrgs are those that used anything.
func (r *Records) activeOrgs(ctx context.Context, days rollup.Range) (map[string]bool, error) {
	sums, err := r.cfg.Ledger.Sum(ctx, rollup.SumQuery{
		Measure: rollup.Used, Grain: rollup.Day, Ranges: []rollup.Range{days}, GroupBy: rollup.ByOrg,
		Origin: days.From.Unix(), Step: days.To.Unix() - days.From.Unix(), MaxRows: maxActiveOrgs,
	})
	active := map[string]bool{}
	for _, sum := range sums {
		active[sum.Group] = true
	}
	return active, err
}

// fromLedger visits every org's documents of a kind in one read, which spares
// the store that requests depend on.
func fromLedger[T any](ctx context.Context, r *Records, kind string, visit func(meter.Versioned[T])) error {
	return r.cfg.Ledger.Documents(ctx, kind, func(doc rollup.Document) {
		if v, err := meter.Decode[T](doc); !r.documents.ReportUnreadable(err) {
			visit(v)
		}
	})
}

func (r *Records) histories(ctx context.Context) (map[string]*history, error) {
	var entries []meter.Versioned[meter.AuditEntry]
	err := fromLedger(ctx, r, meter.AuditKind, func(e meter.Versioned[meter.AuditEntry]) {
		if slices.ContainsFunc(e.Value.Diff, func(d meter.Difference) bool { return d.Field == fieldPlan || d.Field == fieldTrial }) {
			entries = append(entries, e)
		}
	})
	slices.SortFunc(entries, func(a, b meter.Versioned[meter.AuditEntry]) int { return strings.Compare(a.Ref.ID, b.Ref.ID) })
	histories := map[string]*history{}
	for _, e := range entries {
		if histories[e.Ref.Scope] == nil {
			histories[e.Ref.Scope] = &history{}
		}
		histories[e.Ref.Scope].add(r.cfg.Engine.Catalog(), e.Value)
	}
	return histories, err
}

func (r *Records) trials(ctx context.Context, histories map[string]*history, days rollup.Range) (ratio Ratio, _ error) {
	standings, err := r.standings(ctx)
	for org, h := range histories {
		i := slices.IndexFunc(h.changes, func(c PlanChange) bool { return c.Kind == trialStart && within(days, c.At) })
		switch {
		case i < 0:
		case !standings[org].BeganAt.Before(h.changes[i].At):
			ratio.add(true)
		case !standings[org].BeganAt.IsZero(): // it paid before its trial
		case h.trialEndsAt.After(r.cfg.Now()):
			ratio.Undecided++
		default:
			ratio.add(false)
		}
	}
	return ratio, err
}

func (r *Records) upgrades(histories map[string]*history, active map[string]bool, days rollup.Range) (ratio Ratio) {
	for org, h := range histories {
		var could, did, onTrial bool
		for i, c := range h.changes {
			onTrial = c.Kind == trialStart || (onTrial && c.Kind != trialEnd)
			did = did || (c.Kind == upgrade && !onTrial && within(days, c.At))
			heldInRange := c.At.Before(days.To) && (i+1 == len(h.changes) || h.changes[i+1].At.After(days.From))
			could = could || (heldInRange && !onTrial && r.hasHigher(c.To))
		}
		if did || (could && active[org]) {
			ratio.add(did)
		}
	}
	return ratio
}

// hasHigher leaves out the plans that an org cannot choose for itself.
func (r *Records) hasHigher(name string) bool {
	cat := r.cfg.Engine.Catalog()
	for _, plan := range cat.Plans {
		if !plan.OperatorOnly && direction(cat, name, plan.Name) == upgrade {
			return true
		}
	}
	return false
}

func (r *Records) overage(ctx context.Context, active map[string]bool, days rollup.Range) (ratio Ratio, _ error) {
	over, orgs := map[string]bool{}, maps.Clone(active)
	err := fromLedger(ctx, r, billing.ReportKind, func(report meter.Versioned[billing.Report]) {
		if org := report.Value.Org; within(days, report.Value.Timestamp) {
			over[org], orgs[org] = true, true
		}
	})
	for org := range orgs {
		ratio.add(over[org])
	}
	return ratio, err
}
