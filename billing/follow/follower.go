// Package follow keeps accounts in step with Stripe. An event is only a prompt:
// whatever it says, the customer's present state is read and put in force, so
// the order, number and API version of events do not matter.
package follow

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// linkPatience is how long a change of customer waits for Stripe.
const linkPatience = 5 * time.Second

// ErrNotLinked is for an org that has no Stripe customer.
var ErrNotLinked = errors.New("the org has no Stripe customer")

// Config configures [New].
type Config struct {
	Engine *meter.Engine
	Stripe *billing.Stripe
	// Secrets are the webhook endpoint's: two while one replaces the other. With
	// none, only the sweep hears of changes.
	Secrets []string
	Now     func() time.Time
	Log     *slog.Logger
	Metrics prometheus.Registerer // optional
}

// A Follower is one node's part in following Stripe.
type Follower struct {
	cfg     Config
	store   meter.Store
	metrics metrics
	// The subjects of refreshes and tellings are customers.
	refreshes, tellings, sweeps *meter.Agenda
	observers                   map[string]Observer
	problemsChanged             atomic.Bool

	mu    sync.Mutex
	fresh map[string]freshState // by customer, until the observers have heard
}

// New makes no call to Stripe or the store.
func New(cfg Config) *Follower {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	return &Follower{
		cfg: cfg, store: cfg.Engine.Documents().Store, metrics: newMetrics(cfg.Metrics),
		refreshes: cfg.Engine.NewAgenda("stripe_refresh"), tellings: cfg.Engine.NewAgenda("stripe_tell"), sweeps: cfg.Engine.NewAgenda("stripe_sweep"),
		observers: map[string]Observer{}, fresh: map[string]freshState{},
	}
}

// Run refreshes the customers that events name, tells the observers, and sweeps
// for missed events, until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	var parts sync.WaitGroup
	defer parts.Wait()
	f.sweeps.Nudge(sweepSubject)
	parts.Go(func() { f.refreshes.Run(ctx, f.refreshIfPrompted) })
	parts.Go(func() { f.tellings.Run(ctx, f.tell) })
	parts.Go(func() { f.sweeps.Run(ctx, f.sweepIfDue) })
	f.watchProblems(ctx)
}

// Idle reports whether all that is due has been done, as far as this node can
// see. What has failed and waits for its next attempt is not due.
func (f *Follower) Idle(ctx context.Context) (bool, error) {
	for _, agenda := range []*meter.Agenda{f.sweeps, f.refreshes, f.tellings} { // each feeds the next
		if idle, err := agenda.Idle(ctx); !idle {
			return false, err
		}
	}
	return true, nil
}

// PutOrg is [meter.Engine.PutOrg], and then a refresh if the change gives the
// org a new customer. If Stripe does not answer, the link stands and the refresh
// is made up later.
func (f *Follower) PutOrg(ctx context.Context, by meter.Origin, org string, c meter.OrgChange) (meter.Account, error) {
	if c.StripeCustomer == nil || *c.StripeCustomer == "" {
		return f.cfg.Engine.PutOrg(ctx, by, org, c)
	}
	before, err := f.cfg.Engine.Account(ctx, org)
	if err != nil && !errors.Is(err, meter.ErrUnknownOrg) {
		return before, err
	}
	account, err := f.cfg.Engine.PutOrg(ctx, by, org, c)
	if err != nil || (before.StripeCustomer == account.StripeCustomer && c.Plan != nil) {
		return account, err // a plan given here is active at once
	}
	if err := f.prompt(ctx, account.StripeCustomer); err != nil {
		return account, err
	}
	brief, cancel := context.WithTimeout(ctx, linkPatience)
	defer cancel()
	if err := f.refreshes.Do(brief, account.StripeCustomer, f.refreshIfPrompted); err != nil {
		f.cfg.Log.Warn("a customer is linked, and will be read from Stripe later", "org", org, "error", err)
	}
	return f.cfg.Engine.Account(ctx, org)
}

// Refresh reads the present state of an org's customer and puts it in force. After
// an error it goes on trying in the background.
func (f *Follower) Refresh(ctx context.Context, org string) error {
	account, err := f.cfg.Engine.Account(ctx, org)
	if err != nil {
		return err
	}
	if account.StripeCustomer == "" {
		return ErrNotLinked
	}
	if err := f.prompt(ctx, account.StripeCustomer); err != nil {
		return err
	}
	var missing error
	err = f.refreshes.Do(ctx, account.StripeCustomer, func(ctx context.Context, customer string) (time.Time, error) {
		err := f.refresh(ctx, customer)
		if stripeapi.IsMissing(err) {
			missing, err = err, nil
		}
		return time.Time{}, err
	})
	return cmp.Or(err, missing)
}
