package reconcile

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// closingCalls are when an org is reported after its period ends: once the
// fleet's journals are shipped, and twice more for long requests and nodes that
// were behind, all within the hour in which the invoice is a draft.
var closingCalls = []time.Duration{time.Minute, 15 * time.Minute, 45 * time.Minute}

// Run closes and reviews periods as they end, until ctx ends.
func (r *Reconciler) Run(ctx context.Context) {
	var running sync.WaitGroup
	running.Go(func() { r.closes.Run(ctx, r.closePeriod) })
	running.Go(func() { r.reviews.Run(ctx, r.review) })
	// This makes up for an agenda that was lost, and for orgs that Stripe has sent no event about.
	for ctx.Err() == nil && r.eachCustomer(ctx, r.schedule) != nil {
		_ = meter.Pause(ctx, 10*time.Second) // it fails only as ctx ends
	}
	running.Wait()
}

// Idle reports whether all that is due has been done, as far as this node can see.
func (r *Reconciler) Idle(ctx context.Context) (bool, error) {
	if idle, err := r.closes.Idle(ctx); !idle {
		return false, err
	}
	return r.reviews.Idle(ctx)
}

func (r *Reconciler) eachCustomer(ctx context.Context, visit func(context.Context, meter.Account) error) error {
	return scan.Accounts(ctx, r.cfg.Engine, "", func(account meter.Account) error {
		if account.StripeCustomer == "" {
			return nil
		}
		return visit(ctx, account)
	})
}

// schedule has an org's present period closed and reviewed when it ends, and each one after it.
func (r *Reconciler) schedule(ctx context.Context, account meter.Account) error {
	now := r.cfg.Now()
	return errors.Join(
		r.closes.Wake(ctx, account.Org, afterPeriod(account, now, closingCalls...)),
		r.reviews.Wake(ctx, account.Org, afterPeriod(account, now, reviewDelay)),
	)
}

// afterPeriod is the next time that is one of the delays after the end of a period.
func afterPeriod(account meter.Account, now time.Time, delays ...time.Duration) (next time.Time) {
	month := catalog.BillingMonth.At(now, catalog.Cycle{Anchor: account.Anchor})
	for _, end := range []time.Time{month.Start, month.End, account.CancelAt, account.TrialEndsAt} {
		for _, delay := range delays {
			if at := end.Add(delay); at.After(now) {
				next = meter.Earliest(next, at)
			}
		}
	}
	return next
}

func (r *Reconciler) closePeriod(ctx context.Context, org string) (next time.Time, err error) {
	account, err := r.cfg.Engine.Account(ctx, org)
	if err != nil || account.StripeCustomer == "" {
		return time.Time{}, unlessGone(err)
	}
	next, err = afterPeriod(account, r.cfg.Now(), closingCalls...), r.cfg.Reporter.ReportOrg(ctx, org)
	if _, needsPerson := errors.AsType[*billing.ConflictError](err); needsPerson { // rounds go on trying
		r.cfg.Log.Warn("a period is closing without all of its overage", "org", org, "problem", err)
		return next, nil
	}
	return next, err
}
