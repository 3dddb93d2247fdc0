package shop

import (
	"context"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// Cancel ends an org's subscription: by default at the period's end, or else
// now, with its overage invoiced and no credit for the unused time.
func (s *Shop) Cancel(ctx context.Context, by meter.Origin, org string, when When) error {
	return s.write(ctx, by, org, func(ctx context.Context, v *view) error {
		switch {
		case when != "" && when != Now && when != PeriodEnd:
			return badField("when", "use now or period_end")
		case v.Deciding == nil:
			return noSubscription()
		case v.sub == nil:
			return nil
		case when == Now:
			return s.cancelNow(ctx, v, false)
		default:
			return s.cancelAtPeriodEnd(ctx, v.sub)
		}
	})
}

// Resume takes back a cancellation that has not taken effect.
func (s *Shop) Resume(ctx context.Context, by meter.Origin, org string) error {
	return s.write(ctx, by, org, func(ctx context.Context, v *view) error {
		if v.sub == nil {
			return noSubscription()
		}
		return s.resume(ctx, v.sub)
	})
}

func (s *Shop) cancelAtPeriodEnd(ctx context.Context, sub *follow.Subscription) error {
	if end := sub.End(); !end.IsZero() && end.Unix() <= sub.CurrentPeriodEnd {
		return nil
	}
	if err := s.release(ctx, sub, false); err != nil {
		return err
	}
	return s.update(ctx, sub, &stripe.SubscriptionParams{CancelAtPeriodEnd: new(true)})
}

func (s *Shop) resume(ctx context.Context, sub *follow.Subscription) error {
	params := &stripe.SubscriptionParams{}
	switch {
	case sub.End().IsZero():
		return nil
	case sub.Schedule != nil:
		return s.release(ctx, sub, false)
	case sub.CancelAtPeriodEnd:
		params.CancelAtPeriodEnd = new(false)
	default:
		params.AddExtra("cancel_at", "")
	}
	return s.update(ctx, sub, params)
}

// cancelNow leaves the overage subscriptions to the job, having made them its own.
func (s *Shop) cancelNow(ctx context.Context, v *view, credit bool) error {
	if err := s.claimMetered(ctx, v, planName(v.sub)); err != nil {
		return err
	}
	return s.end(ctx, v, v.sub, credit)
}

func planName(sub *follow.Subscription) string {
	if sub.Plan == nil {
		return formerPlan
	}
	return sub.Plan.Name
}

func (s *Shop) update(ctx context.Context, sub *follow.Subscription, params *stripe.SubscriptionParams) error {
	params.Context = ctx
	_, err := s.cfg.Stripe.Subscriptions.Update(sub.ID, params)
	return err
}

// Pause is [meter.Engine.Pause]. For an org whose plan comes from Stripe, it
// also has Stripe void the plan's invoices that fall within the pause.
func (s *Shop) Pause(ctx context.Context, by meter.Origin, org string, until time.Time) (meter.Account, error) {
	return s.through(ctx, org, func() (meter.Account, error) { return s.cfg.Engine.Pause(ctx, by, org, until) }, func() error {
		return s.write(ctx, by, org, func(ctx context.Context, v *view) error {
			if err := s.cfg.Engine.CheckPause(until); err != nil {
				return err
			}
			if err := s.pauseCollection(ctx, v.sub, until); err != nil {
				return err
			}
			_, err := s.cfg.Engine.Pause(ctx, by, org, until)
			return err
		})
	})
}

func (s *Shop) pauseCollection(ctx context.Context, sub *follow.Subscription, until time.Time) error {
	params := &stripe.SubscriptionParams{}
	switch {
	case sub == nil || (sub.PauseCollection == nil && until.IsZero()):
		return nil
	case until.IsZero():
		params.AddExtra("pause_collection", "")
	case until.Unix() > sub.CurrentPeriodEnd && (cycleOf(sub.Items[0].Price) == Yearly || (sub.Next != nil && cycleOf(sub.Next.Items[0].Price) == Yearly)):
		return badField("until", "the pause would void the yearly invoice of "+stripeapi.Time(sub.CurrentPeriodEnd).Format(time.RFC3339)+"; end it by then, and pause again afterwards")
	default:
		params.PauseCollection = &stripe.SubscriptionPauseCollectionParams{Behavior: new("void"), ResumesAt: new(until.Unix())}
	}
	return s.update(ctx, sub, params)
}
