package main

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/shop"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const stripeCheckTimeout = time.Minute

func (d *doctor) checkStripe(ctx context.Context, e *exam) {
	switch {
	case d.secrets == nil:
	case d.secrets.stripeKey == "" && d.catalog != nil && sellsThroughStripe(d.catalog):
		e.note(warning, "the catalog names Stripe prices or meters, and nothing is followed or billed without a key; set STRIPE_SECRET_KEY")
	case d.secrets.stripeKey == "":
		e.note(sound, "it is off, since STRIPE_SECRET_KEY is not set")
	case !strings.HasPrefix(d.secrets.stripeKey, "sk_") && !strings.HasPrefix(d.secrets.stripeKey, "rk_"):
		e.note(failure, "STRIPE_SECRET_KEY is not a secret or restricted key; set it to one that starts with sk_ or rk_")
	default:
		d.checkWebhookSecrets(e)
		ctx, cancel := context.WithTimeout(ctx, stripeCheckTimeout)
		defer cancel()
		if account := billing.OpenStripe(d.secrets.stripeKey, d.flags.StripeURL); checkStripeKey(ctx, e, account) && d.catalog != nil {
			d.checkPrices(ctx, e, account)
		}
	}
}

func sellsThroughStripe(cat *catalog.Catalog) bool {
	for _, plan := range cat.Plans {
		for _, quotas := range plan.Quotas {
			if slices.ContainsFunc(quotas, func(q catalog.Quota) bool { return q.StripeMeter != "" }) {
				return true
			}
		}
	}
	return slices.ContainsFunc(cat.Plans, func(p *catalog.Plan) bool { return len(p.StripePrices) > 0 }) ||
		slices.ContainsFunc(cat.AddOns, func(a *catalog.AddOn) bool { return len(a.StripePrices) > 0 }) ||
		slices.ContainsFunc(cat.Grants, func(g *catalog.Grant) bool { return len(g.StripePrices) > 0 })
}

// checkWebhookSecrets can judge only their form: Stripe shows a secret to no API key.
func (d *doctor) checkWebhookSecrets(e *exam) {
	const mend = "set it to the signing secret of Stripe's webhook endpoint for /_tollgate/stripe"
	switch all := d.secrets.stripeSecrets; {
	case len(all) == 0:
		e.note(warning, "STRIPE_WEBHOOK_SECRET is not set, so webhooks are refused and a change in Stripe takes up to five minutes to arrive; %s", mend)
	case slices.ContainsFunc(all, func(secret string) bool { return !strings.HasPrefix(secret, "whsec_") }):
		e.note(failure, "STRIPE_WEBHOOK_SECRET has a value that does not start with whsec_; %s", mend)
	default:
		e.note(sound, "STRIPE_WEBHOOK_SECRET has the form of a signing secret, which only a webhook can prove")
	}
}

func checkStripeKey(ctx context.Context, e *exam, account *billing.Stripe) (usable bool) {
	kinds, err := account.Unreadable(ctx)
	switch {
	case err != nil:
		e.note(failure, "%v; %s", err, mendStripeCall(err))
	case len(kinds) > 0:
		e.note(failure, "the key may not read %s; allow that where Stripe's Dashboard lists the API keys", strings.Join(kinds, ", "))
	default:
		e.note(sound, "%s: the key is accepted, and may read", stripeMode(account))
	}
	return err == nil && len(kinds) == 0
}

func mendStripeCall(err error) string {
	switch failed, ok := errors.AsType[*billing.StripeError](err); {
	case ok && failed.Status == http.StatusUnauthorized:
		return "copy it again from Stripe's Dashboard"
	case ok && failed.Status == http.StatusForbidden:
		return "allow that where Stripe's Dashboard lists the API keys"
	default:
		return "check the network and any --stripe-url, and try again"
	}
}

func (d *doctor) checkPrices(ctx context.Context, e *exam, account *billing.Stripe) {
	findings, err := shop.Sync(ctx, account, d.catalog, false)
	for _, f := range findings {
		switch {
		case f.Kind == "product": // its prices say the same
		case f.State == shop.InSync:
			e.note(sound, "the %s %s agrees with the catalog", f.Kind, f.Name)
		case f.State == shop.ToCreate:
			e.note(failure, "the %s %s is not in Stripe; run tollgate stripe sync --apply", f.Kind, f.Name)
		case f.State == shop.Differs && f.Kind == "price":
			e.note(failure, "the price %s: %s; mend the catalog, or give the price a new key and run tollgate stripe sync --apply", f.Name, f.Detail)
		default:
			e.note(failure, "the %s %s: %s", f.Kind, f.Name, f.Detail)
		}
	}
	if err != nil {
		e.note(failure, "prices and meters: %v; %s", err, mendStripeCall(err))
	}
}
