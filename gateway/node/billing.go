package node

import (
	"context"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/finance"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/reconcile"
	"github.com/tollgate-gw/tollgate/billing/shop"
)

func (n *Node) startBilling(context.Context) error {
	if n.cfg.StripeKey == "" {
		n.log.Info("STRIPE_SECRET_KEY is not set, so overage is recorded and not reported")
		return nil
	}
	n.Stripe = billing.OpenStripe(n.cfg.StripeKey, n.cfg.StripeURL)
	n.Reporter = billing.NewReporter(billing.Config{
		Engine: n.Engine, Ledger: n.Ledger, Shipper: n.Shipper, Stripe: n.Stripe,
		Now: n.cfg.Now, Log: n.log, Metrics: n.metrics,
	})
	if len(n.cfg.StripeSecrets) == 0 {
		n.log.Warn("STRIPE_WEBHOOK_SECRET is not set, so webhooks are refused and a change in Stripe takes up to five minutes to arrive")
	}
	n.Follower = follow.New(follow.Config{
		Engine: n.Engine, Stripe: n.Stripe, Secrets: n.cfg.StripeSecrets, Now: n.cfg.Now, Log: n.log, Metrics: n.metrics,
	})
	if n.cfg.Hooks.Follower != nil {
		n.cfg.Hooks.Follower(n.Follower)
	}
	n.Finance = finance.New(finance.Config{
		Engine: n.Engine, Ledger: n.Ledger, Stripe: n.Stripe, Follower: n.Follower, Now: n.cfg.Now, Log: n.log, Metrics: n.metrics,
	})
	n.inBackground(n.Finance.Run)
	n.Reconciler = reconcile.New(reconcile.Config{
		Engine: n.Engine, Ledger: n.Ledger, Reporter: n.Reporter, Stripe: n.Stripe, Follower: n.Follower, Now: n.cfg.Now, Log: n.log,
	})
	n.inBackground(n.Reconciler.Run)
	n.Shop = shop.New(shop.Config{Engine: n.Engine, Stripe: n.Stripe, Follower: n.Follower, Reporter: n.Reporter, Now: n.cfg.Now, Log: n.log})
	n.inBackground(n.Shop.Run)
	n.inBackground(n.Follower.Run) // after every observer has been added
	if n.cfg.ReportEvery > 0 {
		n.inBackground(func(ctx context.Context) { n.Reporter.Run(ctx, n.cfg.ReportEvery) })
	}
	n.inBackground(n.checkMeters)
	return nil
}

// checkMeters only warns, since reports wait for a sound meter and lose nothing.
func (n *Node) checkMeters(ctx context.Context) {
	findings, err := shop.CheckMeters(ctx, n.Stripe, n.cfg.Catalog)
	if err != nil && ctx.Err() == nil {
		n.log.Warn("cannot check the meters in Stripe", "error", err)
	}
	for _, f := range findings {
		if f.State == shop.ToCreate {
			f.Detail = "Stripe has no active meter with this event name; tollgate stripe sync --apply creates it"
		}
		n.log.Error("overage on a Stripe meter will wait until the meter is mended", "stripe_meter", f.Name, "problem", f.Detail)
	}
}
