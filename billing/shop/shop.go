// Package shop writes to Stripe: the prices that a catalog needs, and what orgs
// buy, change and cancel. What an org may then do is for package follow to say.
//
// Every call names the state that it wants, reads Stripe in the org's turn, and
// sends only the difference. So a repeat finishes what a lost reply left, and
// does nothing twice.
package shop

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const priceLife = time.Minute

// Config configures [New].
type Config struct {
	Engine   *meter.Engine
	Stripe   *billing.Stripe
	Follower *follow.Follower // not in use yet, since the shop becomes its observer
	Reporter *billing.Reporter
	Now      func() time.Time
	Log      *slog.Logger
}

// A Shop is one node's way to change what orgs pay for.
type Shop struct {
	cfg    Config
	agenda *meter.Agenda // its subjects are orgs

	mu       sync.Mutex
	prices   priceList
	pricesOf *catalog.Catalog
	pricesAt time.Time
}

// New makes no call to Stripe or the store.
func New(cfg Config) *Shop {
	cfg.Log = cmp.Or(cfg.Log, slog.Default())
	s := &Shop{cfg: cfg, agenda: cfg.Engine.NewAgenda("shop")}
	cfg.Follower.Observe("shop", observer{s})
	return s
}

// Run keeps each org's overage subscription in step with its plan, until ctx ends.
func (s *Shop) Run(ctx context.Context) { s.agenda.Run(ctx, s.keepInStep) }

// Idle reports whether all that is due has been done, as far as this node can see.
func (s *Shop) Idle(ctx context.Context) (bool, error) { return s.agenda.Idle(ctx) }

// A view is an org, here and in Stripe, at one moment.
type view struct {
	follow.State
	cat     *catalog.Catalog
	account meter.Account
	sub     *follow.Subscription // the live one that decides the plan, or nil
	now     time.Time
}

func (s *Shop) viewOf(account meter.Account, state follow.State) *view {
	v := &view{State: state, cat: s.cfg.Engine.Catalog(), account: account, now: s.cfg.Now().UTC().Truncate(time.Second)}
	if state.Deciding != nil && state.Deciding.Live() {
		v.sub = state.Deciding
	}
	return v
}

func (s *Shop) look(ctx context.Context, org string) (*view, error) {
	account, err := s.cfg.Engine.Account(ctx, org)
	var state follow.State
	if err == nil && account.StripeCustomer != "" {
		state, err = s.cfg.Follower.Read(ctx, account.StripeCustomer)
	}
	return s.viewOf(account, state), err
}

// inTurn keeps an org's calls apart, across the fleet.
func (s *Shop) inTurn(ctx context.Context, org string, work func(context.Context) error) error {
	if _, err := s.cfg.Engine.Account(ctx, org); err != nil {
		return err
	}
	var outcome error // the caller's to retry, and not the agenda's
	err := s.agenda.Do(ctx, org, func(ctx context.Context, _ string) (time.Time, error) {
		outcome = work(ctx)
		return time.Time{}, nil
	})
	return cmp.Or(outcome, err)
}

// write changes an org's subscriptions, and puts the result in force under the
// caller's name.
func (s *Shop) write(ctx context.Context, by meter.Origin, org string, edit func(context.Context, *view) error) error {
	err := s.inTurn(ctx, org, func(ctx context.Context) error {
		v, err := s.look(ctx, org)
		if err != nil {
			return err
		}
		if v.Customer == "" {
			return edit(ctx, v)
		}
		// If this node dies half way, the job finishes with the metered items.
		if err := s.agenda.Wake(ctx, org, v.now.Truncate(time.Minute).Add(2*time.Minute)); err != nil {
			return err
		}
		if err := s.cfg.Engine.Attribute(ctx, org, &by); err != nil {
			return err
		}
		if err = edit(ctx, v); err == nil {
			err = s.cfg.Follower.Refresh(ctx, org)
		}
		if stripeapi.IsUnsure(err) {
			return err // Stripe may have acted, and its webhook is then the caller's doing
		}
		return cmp.Or(err, s.cfg.Engine.Attribute(ctx, org, nil))
	})
	if err != nil {
		return err
	}
	if err := s.agenda.Do(ctx, org, s.keepInStep); err != nil {
		s.cfg.Log.Warn("a change is in force, and its overage subscription will follow later", "org", org, "error", err)
	}
	return nil
}

// priceList keeps only a list with nothing missing, so a sync shows at once.
func (s *Shop) priceList(ctx context.Context, v *view) (priceList, error) {
	s.mu.Lock()
	prices, fresh := s.prices, s.pricesOf == v.cat && v.now.Sub(s.pricesAt).Abs() < priceLife
	s.mu.Unlock()
	if fresh {
		return prices, nil
	}
	prices, err := readPrices(ctx, s.cfg.Stripe, v.cat)
	if err == nil && len(prices) == len(priceKeys(v.cat)) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.prices, s.pricesOf, s.pricesAt = prices, v.cat, v.now
	}
	return prices, err
}

func conflict(code, reason string) error { return &billing.ConflictError{Code: code, Reason: reason} }

func badField(field, reason string) error { return &meter.FieldError{Field: field, Reason: reason} }

func noSubscription() error {
	return conflict("no_subscription", "The org has no subscription in Stripe; Checkout starts one.")
}
