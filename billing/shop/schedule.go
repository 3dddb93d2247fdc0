package shop

import (
	"context"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

// changeNext makes the subscription's schedule, or the lack of one, say what
// the order wants from the next period on.
func (s *Shop) changeNext(ctx context.Context, by meter.Origin, o *order) (err error) {
	scheduled := meter.Difference{Field: "scheduled"}
	if next := o.sub.Next; next != nil {
		scheduled.From = basketOf(next.Plan, next.Items).String()
	}
	if o.plan != nil {
		if err := s.resume(ctx, o.sub); err != nil {
			return err
		}
	}
	if !o.next.equal(o.after) {
		scheduled.To, err = o.next.String(), s.schedule(ctx, o)
	} else {
		err = s.release(ctx, o.sub, true)
	}
	if err != nil || scheduled.From == scheduled.To {
		return err
	}
	return s.cfg.Engine.Note(ctx, by, o.account.Org, "billing.schedule", scheduled)
}

func (s *Shop) schedule(ctx context.Context, o *order) (err error) {
	schedules, schedule := s.cfg.Stripe.SubscriptionSchedules, o.sub.Schedule
	if schedule == nil {
		schedule, err = schedules.New(&stripe.SubscriptionScheduleParams{Params: stripeapi.Params(ctx), FromSubscription: &o.sub.ID})
	} else { // an update of the subscription may have begun a new phase
		schedule, err = schedules.Get(schedule.ID, &stripe.SubscriptionScheduleParams{Params: stripeapi.Params(ctx)})
	}
	if err != nil {
		return err
	}
	if schedule.CurrentPhase == nil {
		return conflict("schedule_changed", "The subscription's schedule has just ended; try again.")
	}
	present, next := phaseOf(o.sub, o.after), phaseOf(o.sub, o.next)
	present.StartDate, present.EndDate = &schedule.CurrentPhase.StartDate, &o.sub.CurrentPeriodEnd
	if o.sub.Status == stripe.SubscriptionStatusTrialing {
		present.TrialEnd = &o.sub.TrialEnd
	}
	next.Iterations = new(int64(1))
	_, err = schedules.Update(schedule.ID, &stripe.SubscriptionScheduleParams{
		Params: stripeapi.Params(ctx), Phases: []*stripe.SubscriptionSchedulePhaseParams{present, next}, EndBehavior: new("release"),
		ProrationBehavior: new("none"), Metadata: map[string]string{stripeapi.OrgKey: o.account.Org},
	})
	return err
}

// phaseOf repeats the discounts and tax rates, since a phase drops what it leaves out.
func phaseOf(sub *follow.Subscription, b basket) *stripe.SubscriptionSchedulePhaseParams {
	phase := &stripe.SubscriptionSchedulePhaseParams{DefaultTaxRates: taxRates(sub)}
	for _, l := range b.lines {
		phase.Items = append(phase.Items, &stripe.SubscriptionSchedulePhaseItemParams{Price: &l.price.ID, Quantity: l.count()})
	}
	for _, discount := range sub.Discounts {
		phase.Discounts = append(phase.Discounts, &stripe.SubscriptionSchedulePhaseDiscountParams{Discount: &discount.ID})
	}
	return phase
}

func taxRates(sub *follow.Subscription) (ids []*string) {
	for _, rate := range sub.DefaultTaxRates {
		ids = append(ids, &rate.ID)
	}
	return ids
}

// release frees a subscription from its schedule, if it has one.
func (s *Shop) release(ctx context.Context, sub *follow.Subscription, keepEnd bool) error {
	if sub.Schedule == nil {
		return nil
	}
	_, err := s.cfg.Stripe.SubscriptionSchedules.Release(sub.Schedule.ID, &stripe.SubscriptionScheduleReleaseParams{
		Params: stripeapi.Params(ctx), PreserveCancelDate: &keepEnd,
	})
	if sub.Schedule = nil; !keepEnd {
		sub.CancelAt, sub.CancelAtPeriodEnd = 0, false
	}
	return err
}
