package shop

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// previewLife bounds how far back a caller can date a proration.
const previewLife = time.Hour

// When says at what time a change takes effect.
type When string

// The times.
const (
	Now       When = "now"
	PeriodEnd When = "period_end"
)

// A Change sets what it names on an org's subscription, and keeps the rest.
type Change struct {
	Plan          string           `json:"plan,omitempty" doc:"Naming one, even the present one, replaces a scheduled change or cancellation."`
	Cycle         Cycle            `json:"cycle,omitempty" enum:"month,year" doc:"The add-ons move with it."`
	AddOns        map[string]int64 `json:"add_ons,omitempty" doc:"New quantities; 0 removes one."`
	When          When             `json:"when,omitempty" enum:"now,period_end" doc:"By default a lower plan, or the same one on a shorter cycle, waits for the period's end, and all else is now."`
	ProrationDate *time.Time       `json:"proration_date,omitempty" doc:"The preview's, to be charged what it showed. It holds for an hour."`
	Archive       []string         `json:"archive,omitempty" maxItems:"1000" doc:"The ids, METER/NAME, of holdings to archive as an add-on is removed."`
	LeaveGroup    bool             `json:"leave_group,omitempty" doc:"Lets an operator give a plan of another group."`
}

// An order is a change, checked and worked out against one view.
type order struct {
	*view
	Change
	plan *catalog.Plan // nil if none is named
	// What the subscription holds, what it is to hold at once, and what from its next period on.
	present, after, next basket
	// unpaid is set if the plan has no price, so that the subscription ends.
	unpaid bool
	// prorated is set if the rest of the period is charged or credited now.
	prorated bool
	// archiveWith is the add-on in whose step the holdings are archived.
	archiveWith string
}

func (s *Shop) order(ctx context.Context, by meter.Origin, v *view, c Change) (*order, error) {
	o := &order{view: v, Change: c, plan: v.cat.Plan(c.Plan)}
	if c.Plan != "" {
		if err := s.cfg.Engine.CheckOrgChange(by, v.account, meter.OrgChange{Plan: &c.Plan, LeaveGroup: c.LeaveGroup}); err != nil {
			return nil, err
		}
		o.unpaid = len(o.plan.StripePrices) == 0
	}
	switch current := v.cat.Plan(v.account.Plan); {
	case c.Plan == "" && c.Cycle == "" && len(c.AddOns) == 0:
		return nil, badField("plan", "name a plan, a cycle or add_ons")
	case c.When != "" && c.When != Now && c.When != PeriodEnd:
		return nil, badField("when", "use now or period_end")
	case v.sub == nil && o.unpaid && v.Deciding != nil:
		o.When = Now // a repeat: the subscription has ended already
		return o, o.checkUnpaid(by, current)
	case v.sub == nil:
		return nil, noSubscription()
	case v.sub.Plan == nil:
		return nil, conflict("unknown_price", "The subscription has a price that the catalog does not name; GET /v1/billing/problems shows it.")
	}
	o.present = basketOf(v.sub.Plan, v.sub.Items)
	if o.When == "" {
		o.When = Now
		if v.lower(o.plan, v.sub.Plan) || (cmp.Or(o.plan, v.sub.Plan) == v.sub.Plan && c.Cycle == Monthly && o.present.cycle == Yearly) {
			o.When = PeriodEnd
		}
	}
	if c.LeaveGroup && o.When != Now {
		return nil, badField("when", "an org leaves its group at once; use now")
	}
	if !by.Operator && o.When == Now && c.Cycle == Monthly && o.present.cycle == Yearly {
		return nil, &meter.GuardError{Reason: "Only an operator can end a paid year early. Give the monthly cycle in a change of its own, with when: period_end."}
	}
	if o.unpaid {
		if err := o.checkUnpaid(by, v.sub.Plan); err != nil {
			return nil, err
		}
		return o, s.settleProration(ctx, by, o)
	}
	prices, err := s.priceList(ctx, v)
	if err != nil {
		return nil, err
	}
	if err := o.fill(prices); err != nil {
		return nil, err
	}
	if err := cmp.Or(o.checkAddOns(), o.checkCollectable()); err != nil {
		return nil, err
	}
	if o.archiveWith != "" {
		if _, err := s.cfg.Engine.PreviewAddOn(ctx, v.account.Org, o.archiveWith, c.AddOns[o.archiveWith], c.Archive...); err != nil {
			return nil, err
		}
	}
	return o, s.settleProration(ctx, by, o)
}

func (v *view) lower(plan, than *catalog.Plan) bool {
	return plan != nil && slices.Index(v.cat.Plans, plan) < slices.Index(v.cat.Plans, than)
}

func (o *order) checkUnpaid(by meter.Origin, from *catalog.Plan) error {
	o.after, o.next = o.present, basket{plan: o.plan}
	if o.When == Now {
		o.after = o.next
	}
	switch {
	case o.Cycle != "" || len(o.AddOns) > 0 || len(o.Archive) > 0:
		return badField("plan", o.plan.Name+" has no price, so it takes no cycle or add-ons")
	case !by.Operator && o.lower(from, o.plan):
		return &meter.GuardError{Reason: fmt.Sprintf("The %s plan is not on sale, so only an operator can give it.", o.plan.Name)}
	case o.When == PeriodEnd && from.FallsTo != o.plan:
		return badField("when", fmt.Sprintf("use now, or give the %s plan falls_to: %s in the catalog", from.Name, o.plan.Name))
	}
	return nil
}

// fill works out the baskets. A change that names no plan applies to a scheduled one too.
func (o *order) fill(prices priceList) (err error) {
	o.after = o.present
	if o.When == Now {
		if o.after, err = o.present.revised(o.cat, prices, o.plan, o.Cycle, o.AddOns); err != nil {
			return err
		}
	}
	base, addOns := o.present, maps.Clone(o.AddOns)
	if scheduled := o.sub.Next; scheduled != nil && scheduled.Plan != nil && o.plan == nil {
		base = basketOf(scheduled.Plan, scheduled.Items)
		maps.DeleteFunc(addOns, func(name string, _ int64) bool { // bought now, it ends with the present plan
			return o.When == Now && !slices.Contains(o.cat.AddOn(name).Plans, scheduled.Plan)
		})
	}
	if o.next, err = base.revised(o.cat, prices, o.plan, o.Cycle, addOns); err != nil {
		return err
	}
	if o.plan == nil && o.When == PeriodEnd && !o.sub.End().IsZero() {
		return conflict("subscription_ending", "The subscription is cancelled from the period's end; resume it first.")
	}
	if o.plan != nil && o.plan != o.present.plan {
		_, err = o.meteredPrices(prices, o.plan, overagePrices(o.plan))
	}
	return err
}

func (o *order) checkAddOns() error {
	for _, name := range slices.Sorted(maps.Keys(o.AddOns)) {
		addOn := o.cat.AddOn(name)
		for _, other := range o.Subscriptions {
			if other != o.sub && other.Live() && slices.ContainsFunc(other.Items, func(i follow.Item) bool { return i.Buys.AddOn == addOn }) {
				return conflict("bought_apart", fmt.Sprintf("The %s add-on is on another subscription, %s; change it in Stripe.", name, other.ID))
			}
		}
		if before, named := o.present.addOns()[name], o.AddOns[name]; len(o.Archive) > 0 && named <= before && o.archiveWith == "" {
			o.archiveWith = name
		}
	}
	if len(o.Archive) > 0 && (o.archiveWith == "" || o.When != Now) {
		return badField("archive", "it goes with an add-on that is lowered now")
	}
	return nil
}

// Change alters an org's subscription. What is due now is charged at once, and
// if that fails nothing changes.
func (s *Shop) Change(ctx context.Context, by meter.Origin, org string, c Change) error {
	return s.write(ctx, by, org, func(ctx context.Context, v *view) error {
		o, err := s.order(ctx, by, v, c)
		switch {
		case err != nil:
			return err
		case o.unpaid && o.When == PeriodEnd:
			return s.cancelAtPeriodEnd(ctx, v.sub)
		case o.unpaid:
			return s.leaveFor(ctx, by, o)
		}
		if o.after.plan != o.present.plan || o.after.cycle != o.present.cycle || !o.next.equal(o.after) {
			if err := s.takeOverMetered(ctx, v, v.sub.Plan.Name); err != nil {
				return err
			}
		}
		if err := s.changeNow(ctx, by, o); err != nil {
			return err
		}
		return s.changeNext(ctx, by, o)
	})
}

func (s *Shop) changeNow(ctx context.Context, by meter.Origin, o *order) (err error) {
	org := o.account.Org
	if edits := o.present.editsTo(o.after); len(edits) > 0 {
		params := &stripe.SubscriptionParams{
			Params: stripeapi.Params(ctx), Items: edits, ProrationBehavior: o.prorationBehavior(), PaymentBehavior: new("error_if_incomplete"),
		}
		if o.ProrationDate != nil && o.prorated {
			params.ProrationDate = new(o.ProrationDate.Unix())
		}
		updated, err := s.cfg.Stripe.Subscriptions.Update(o.sub.ID, params)
		if err != nil {
			return err
		}
		o.sub.CurrentPeriodStart, o.sub.CurrentPeriodEnd = updated.CurrentPeriodStart, updated.CurrentPeriodEnd
	}
	if o.archiveWith != "" {
		_, err = s.cfg.Engine.SetAddOn(ctx, by, org, o.archiveWith, o.AddOns[o.archiveWith], o.Archive...)
	}
	if o.LeaveGroup && o.plan != nil && err == nil { // following Stripe never moves an org between groups
		_, err = s.cfg.Engine.PutOrg(ctx, by, org, meter.OrgChange{Plan: &o.plan.Name, LeaveGroup: true})
	}
	return err
}

// leaveFor ends the subscription, and gives a plan that has no price.
func (s *Shop) leaveFor(ctx context.Context, by meter.Origin, o *order) error {
	if o.sub != nil {
		if err := s.cancelNow(ctx, o.view, o.prorated); err != nil {
			return err
		}
	}
	// The end is heeded once, and not at all on an operator's plan, which so never lapses on the way.
	if !o.plan.OperatorOnly {
		if err := s.cfg.Follower.Refresh(ctx, o.account.Org); err != nil {
			return err
		}
	}
	_, err := s.cfg.Engine.PutOrg(ctx, by, o.account.Org, meter.OrgChange{Plan: &o.plan.Name, LeaveGroup: o.LeaveGroup})
	return err
}
