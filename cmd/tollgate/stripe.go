package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/shop"
)

type stripeCommand struct {
	Sync   stripeSyncCommand   `cmd:"" help:"Show, or create, the products, prices and meters that a catalog needs in Stripe."`
	Import stripeImportCommand `cmd:"" help:"Show, or make, the links between Stripe's customers and orgs."`
}

type stripeSyncCommand struct {
	Config string `help:"The catalog." default:"tollgate.yaml"`
	stripeAddress
	Apply bool `help:"Create what is not there." env:"-"`
	output
}

func (c *stripeSyncCommand) Help() string {
	return "It needs STRIPE_SECRET_KEY and no running node. It never changes what Stripe has, and fails if that differs from the catalog."
}

func (c *stripeSyncCommand) Run(ctx context.Context) error {
	cat, err := loadCatalog(c.Config)
	if err != nil {
		return err
	}
	key, err := readSecret("STRIPE_SECRET_KEY")
	if err != nil {
		return err
	}
	if key == "" {
		return errors.New("set STRIPE_SECRET_KEY to the key of the Stripe account")
	}
	account := billing.OpenStripe(key, c.StripeURL)
	findings, syncErr := shop.Sync(ctx, account, cat, c.Apply)
	if syncErr != nil && len(findings) == 0 {
		return syncErr
	}
	t, count := table{{"KIND", "NAME", "STATE", "ID", "DETAIL"}}, map[shop.SyncState]int{}
	for _, f := range findings {
		t = append(t, []string{f.Kind, f.Name, string(f.State), f.ID, f.Detail})
		count[f.State]++
	}
	mode := stripeMode(account)
	outcome := fmt.Sprintf("%s: %d created, %d already right.", mode, count[shop.Created], count[shop.InSync])
	if n := count[shop.ToCreate]; n > 0 {
		outcome = fmt.Sprintf("%s: %d to create, %d already right. Nothing was changed; add --apply.", mode, n, count[shop.InSync])
	}
	err = errors.Join(syncErr, show(c.output, append([]shop.Finding{}, findings...), t, table{{outcome}}))
	if n := count[shop.Differs] + count[shop.Missing]; n > 0 && err == nil {
		return fmt.Errorf("%d of them cannot be put right from here. A price never changes in Stripe: for a new amount, add a price with a new key", n)
	}
	return err
}

func stripeMode(account *billing.Stripe) string {
	if account.Live {
		return "Live mode"
	}
	return "Sandbox"
}
