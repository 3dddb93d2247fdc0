package reconcile

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// reviewDelay is how long after a period's end it is reconciled unasked. By then
// its invoice is final, or stuck.
const reviewDelay = longestDraft + time.Hour

// lookBack is how long a period counts as unsettled whatever a review has found:
// usage can still come late, and an org can still get its customer.
const lookBack = 2 * margin

// A mark says that an org's periods were all settled up to a time.
type mark struct {
	From time.Time `json:"from"`
}

func (r *Reconciler) markOf(ctx context.Context, account meter.Account) (meter.Versioned[mark], error) {
	stored, err := meter.Load[mark](ctx, r.documents.Store, meter.Ref{Scope: account.Org, Kind: "reconciled", ID: "mark"})
	if stored.Version == 0 {
		stored.Value.From = account.CreatedAt
	}
	return stored, err
}

// review finishes an org's bills, and moves its mark past the periods that are
// settled.
func (r *Reconciler) review(ctx context.Context, org string) (next time.Time, err error) {
	account, err := r.cfg.Engine.Account(ctx, org)
	if err != nil {
		return time.Time{}, unlessGone(err)
	}
	if next, err = r.deliverBills(ctx, org); err != nil {
		return next, err
	}
	next = meter.Earliest(next, afterPeriod(account, r.cfg.Now(), reviewDelay))
	stored, err := r.markOf(ctx, account)
	if err != nil {
		return next, err
	}
	from, err := r.firstInDoubt(ctx, org)
	if err == nil {
		from, err = r.firstUnsettled(ctx, account, meter.Earliest(stored.Value.From, from))
	}
	if err != nil || from.Equal(stored.Value.From) {
		return next, err
	}
	stored.Value.From = from
	return next, r.documents.Save(ctx, stored.Next())
}

// firstInDoubt is how far back a settled period can still change: by late usage,
// or because the invoice of a recent bill is voided.
func (r *Reconciler) firstInDoubt(ctx context.Context, org string) (time.Time, error) {
	recent := r.cfg.Now().Add(-lookBack)
	resolutions, err := r.resolutionsOf(ctx, org)
	first := recent
	for _, resolution := range resolutions {
		if resolution.Action == Bill && resolution.At.After(recent) {
			first = meter.Earliest(first, resolution.PeriodStart)
		}
	}
	return first, err
}

func (r *Reconciler) firstUnsettled(ctx context.Context, account meter.Account, from time.Time) (time.Time, error) {
	first := catalog.BillingMonth.At(r.cfg.Now(), catalog.Cycle{Anchor: account.Anchor}).Start
	ours, err := r.cfg.Reporter.Books(ctx, account.Org, r.cfg.Now())
	if err != nil || !slices.ContainsFunc(ours.Uses, func(u billing.Use) bool { return u.Terms.BillAs != "" && u.Last >= from.Unix() }) {
		return first, err // without such usage Stripe's allowance of reads is spared
	}
	s, err := r.statement(ctx, account, rollup.Range{From: from})
	if err != nil {
		return from, err
	}
	for _, p := range s.periods {
		if p.Status == Differs {
			r.cfg.Log.Warn("an invoice differs from the ledger; tollgate reconcile says why", "org", account.Org, "line", p.ID, "cause", p.Differences[0].Cause)
		}
		if p.Status == Differs || p.Status == Pending {
			first = meter.Earliest(first, p.PeriodStart)
		}
	}
	return first, nil
}

// Needed is the earliest time that [Reconciler.NeededByOrg] gives for any org. It
// fails while an org is unreadable, since events that are dropped cannot be brought back.
func (r *Reconciler) Needed(ctx context.Context) (time.Time, error) {
	needs, unreadable, err := r.needs(ctx)
	if err == nil && len(unreadable) > 0 {
		err = fmt.Errorf("org %q has an unreadable document, and may have an open period", unreadable[0])
	}
	for _, from := range needs.Orgs {
		needs.All = meter.Earliest(needs.All, from)
	}
	return needs.All, err
}

// NeededByOrg is for [rollup.Retention]: the start of each org's earliest period that
// is open, or that no review has found settled. An org that is unreadable needs all
// that it has. It asks nothing of Stripe.
func (r *Reconciler) NeededByOrg(ctx context.Context) (rollup.Needs, error) {
	needs, unreadable, err := r.needs(ctx)
	for _, org := range unreadable {
		needs.Orgs[org] = unix(0)
	}
	return needs, err
}

func (r *Reconciler) needs(ctx context.Context) (needs rollup.Needs, unreadable []string, err error) {
	needs = rollup.Needs{All: r.cfg.Now().Add(-lookBack), Orgs: map[string]time.Time{}}
	unreadable, err = scan.AccountsMissing(ctx, r.cfg.Engine, "", func(account meter.Account) error {
		if account.StripeCustomer == "" {
			return nil
		}
		stored, err := r.markOf(ctx, account)
		if err == nil && stored.Value.From.Before(needs.All) {
			needs.Orgs[account.Org] = stored.Value.From
		}
		return err
	})
	return needs, unreadable, err
}
