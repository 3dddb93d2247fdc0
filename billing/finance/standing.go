package finance

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
)

// A standing is an org's present worth, by currency, and its discounts.
type standing struct {
	Worth     map[string]worth `json:"worth,omitempty"`
	BeganAt   time.Time        `json:"began_at,omitzero"` // when it last began to pay
	Discounts []Discount       `json:"discounts,omitempty"`
	Timed     time.Time        `json:"timed,omitzero"` // the last refresh whose delay was counted
}

func standingRef(org string) meter.Ref { return meter.Ref{Kind: kindStanding, ID: org} }

func (r observer) Refreshed(ctx context.Context, org string, state follow.State) error {
	if err := r.recordTiming(ctx, org, state); err != nil {
		return err
	}
	contracts, discounts, err := r.readContracts(ctx, org, state)
	if err != nil {
		return err
	}
	for _, d := range discounts {
		if d.EndsAt.After(r.cfg.Now()) {
			if err := r.agenda.Wake(ctx, org, d.EndsAt); err != nil {
				return err
			}
		}
	}
	link, err := r.cfg.Engine.LinkOf(ctx, state.Customer)
	if err != nil {
		return err
	}
	after := worthOf(contracts, r.cfg.Now())
	return meter.RetryConflicts(ctx, func() error {
		s, err := meter.Load[standing](ctx, r.store, standingRef(org))
		if err != nil || (maps.Equal(s.Value.Worth, after) && slices.Equal(s.Value.Discounts, discounts)) {
			return err
		}
		s.Value.Discounts = discounts
		return r.enter(ctx, s, after, payingSince(contracts), link.Since)
	})
}

// enter writes a standing, and with it the day's change if its worth is new.
func (r *Records) enter(ctx context.Context, s meter.Versioned[standing], after map[string]worth, paidSince, linked time.Time) error {
	if maps.Equal(s.Value.Worth, after) {
		return r.documents.Save(ctx, s.Next())
	}
	b, err := r.loadOpenDays(ctx)
	if err != nil {
		return err
	}
	org, now := s.Ref.ID, r.cfg.Now().UTC()
	today := b.Value.today(now)
	c, err := meter.Load[change](ctx, r.store, datedRef(kindChange, today, org))
	if err != nil {
		return err
	}
	if c.Version == 0 {
		c.Value = change{Org: org, Day: today, Before: s.Value.Worth}
	}
	switch {
	case len(s.Value.Worth) > 0:
	// An app may link a customer a little after it has subscribed.
	case s.Value.BeganAt.IsZero() && paidSince.Before(linked.Add(-day)):
		c.Value.Imported, s.Value.BeganAt = true, paidSince
	default:
		s.Value.BeganAt = now
	}
	c.Value.After, s.Value.Worth = after, after
	return r.documents.Save(ctx, s.Next(), c.Next(), b.Next())
}

// dropUnlinked stops counting the orgs that no longer have a customer,
// since no refresh will.
func (r *Records) dropUnlinked(ctx context.Context) error {
	standings, err := r.standings(ctx)
	if err != nil || len(standings) == 0 {
		return err
	}
	return scan.Accounts(ctx, r.cfg.Engine, "", func(a meter.Account) error {
		if s := standings[a.Org]; a.StripeCustomer != "" || len(s.Worth)+len(s.Discounts) == 0 {
			return nil
		}
		return meter.RetryConflicts(ctx, func() error { return r.dropIfUnlinked(ctx, a.Org) })
	})
}

func (r *Records) standings(ctx context.Context) (map[string]standing, error) {
	byOrg := map[string]standing{}
	for s, err := range scan.Documents[standing](ctx, r.store, meter.ListQuery{Kind: kindStanding}) {
		if r.documents.ReportUnreadable(err) {
			continue
		}
		if err != nil {
			return nil, err
		}
		byOrg[s.Ref.ID] = s.Value
	}
	return byOrg, nil
}

func (r *Records) dropIfUnlinked(ctx context.Context, org string) error {
	s, err := meter.Load[standing](ctx, r.store, standingRef(org))
	if err != nil {
		return err
	}
	if account, err := r.cfg.Engine.Account(ctx, org); err != nil || account.StripeCustomer != "" {
		return err
	}
	s.Value.Discounts = nil
	return r.enter(ctx, s, nil, time.Time{}, time.Time{})
}
