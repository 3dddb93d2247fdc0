package stripetest

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

const mostPhases = 10

// A schedule changes a subscription's items at set times.
type schedule struct {
	header
	Customer     string   `json:"customer"`
	Subscription nullable `json:"subscription"`
	Status       string   `json:"status"`
	EndBehavior  string   `json:"end_behavior"`
	Phases       []phase  `json:"phases"`
	Current      *dates   `json:"current_phase"`
	ReleasedAt   moment   `json:"released_at"`
	Released     nullable `json:"released_subscription"`
	CanceledAt   moment   `json:"canceled_at"`
	CompletedAt  moment   `json:"completed_at"`
}

type dates struct {
	Start moment `json:"start_date"`
	End   moment `json:"end_date"`
}

type phase struct {
	dates
	Items     []phaseItem `json:"items"`
	Proration string      `json:"proration_behavior"`
	Anchor    nullable    `json:"billing_cycle_anchor"`
	Coupon    nullable    `json:"coupon"`
	TrialEnd  moment      `json:"trial_end"`
	Metadata  metadata    `json:"metadata"`
}

type phaseItem struct {
	Price    string   `json:"price"`
	Quantity *int64   `json:"quantity,omitempty"`
	Metadata metadata `json:"metadata"`
}

func phaseItems(sub *subscription) (items []phaseItem) {
	for _, it := range sub.Items.all {
		items = append(items, phaseItem{it.Price.ID, it.Quantity, it.Metadata})
	}
	return items
}

func (s *Server) scheduleOf(sub *subscription) *schedule {
	if plan := s.schedules.byID[string(sub.Schedule)]; plan != nil && plan.Status == active {
		return plan
	}
	return nil
}

func (s *Server) createSchedule(f *form) reply {
	f.require("from_subscription")
	sub := s.subscriptions.named(s, f, "from_subscription")
	return f.then(func() reply {
		if sub.over() || sub.Status == incomplete {
			return invalidRequest("You cannot migrate a subscription that is currently in the `%s` status.", sub.Status)
		}
		if sub.Schedule != "" {
			return invalidRequest("You cannot migrate a subscription that is already attached to a schedule: `%s`.", sub.Schedule)
		}
		first := phase{dates: dates{sub.PeriodStart, cmp.Or(sub.CancelAt, sub.PeriodEnd)}, Items: phaseItems(sub), Proration: "create_prorations"}
		if sub.Status == trialing {
			first.TrialEnd = sub.TrialEnd
		}
		if sub.Discount != nil {
			first.Coupon = nullable(sub.Discount.Coupon.ID)
		}
		plan := s.schedules.add(s, &schedule{
			Customer: sub.Customer, Subscription: nullable(sub.ID), Status: active, EndBehavior: "release",
			Phases: []phase{first}, Current: new(first.dates),
		})
		if sub.CancelAt != 0 {
			plan.EndBehavior = "cancel"
		}
		s.emit("subscription_schedule.created", plan)
		s.announce(subscriptionUpdated, sub, func() { sub.Schedule = nullable(plan.ID) })
		return ok(plan)
	})
}

func (s *Server) listSchedules(f *form) reply {
	c := s.customers.named(s, f, "customer")
	return s.schedules.list(f, func(plan *schedule) bool { return c == nil || c.ID == plan.Customer })
}

func (plan *schedule) wrongStatus() reply {
	return invalidRequest("You cannot change a subscription schedule that is currently in the `%s` status.", plan.Status)
}

func (s *Server) updateSchedule(plan *schedule, f *form) reply {
	if plan.Status != active {
		return plan.wrongStatus()
	}
	sub, revised := s.subscriptions.byID[string(plan.Subscription)], *plan
	revised.Metadata = f.metadata("metadata", plan.Metadata)
	revised.EndBehavior = cmp.Or(f.oneOf("end_behavior", "cancel", "release"), plan.EndBehavior)
	t := terms{proration: f.oneOf("proration_behavior", prorationBehaviors...), at: s.at}
	phases := s.readPhases(sub, f)
	return f.then(func() reply {
		next := sub.draft()
		if phases != nil {
			i := slices.IndexFunc(phases, func(p phase) bool { return p.Start <= s.at && s.at < p.End })
			if i < 0 || phases[i].Start != plan.Current.Start {
				return invalidRequest("You can not modify the start date of the current phase.")
			}
			revised.Phases, revised.Current = phases, new(phases[i].dates)
			s.enter(phases[i], next)
			if sub.Status == trialing {
				next.TrialEnd = max(s.at, phases[i].TrialEnd) // a phase that omits the trial ends it
			}
		}
		if next.CancelAt, next.CancelAtPeriodEnd = 0, false; revised.EndBehavior == "cancel" {
			next.CancelAt = revised.Phases[len(revised.Phases)-1].End
		}
		s.announce("subscription_schedule.updated", plan, func() { *plan = revised })
		s.change(sub, next, t)
		return ok(plan)
	})
}

func (s *Server) readPhases(sub *subscription, f *form) (phases []phase) {
	var previousEnd moment
	names := f.elements("phases")
	if len(names) > mostPhases {
		f.reject("phases", "", fmt.Sprintf("A subscription schedule can have up to %d phases.", mostPhases))
	}
	for i, name := range names {
		param := under(name)
		f.exclusive(param("end_date"), param("iterations"))
		if i == 0 {
			f.require(param("start_date"))
		}
		if i < len(names)-1 && !f.has(param("iterations")) {
			f.require(param("end_date"))
		}
		p := phase{
			dates:     dates{cmp.Or(f.momentOrNow(param("start_date"), s.at), previousEnd), f.momentOrNow(param("end_date"), s.at)},
			Proration: cmp.Or(f.oneOf(param("proration_behavior"), prorationBehaviors...), "create_prorations"),
			Anchor:    nullable(f.oneOf(param("billing_cycle_anchor"), "automatic", "phase_start")),
			TrialEnd:  f.moment(param("trial_end")), Metadata: f.metadata(param("metadata"), nil),
		}
		if offer := cmp.Or(s.coupons.named(s, f, param("coupon")), s.coupons.named(s, f, param("discounts")+"[0][coupon]")); offer != nil {
			p.Coupon = nullable(offer.ID)
		}
		if kept := param("discounts") + "[0][discount]"; f.has(kept) {
			if id := f.str(kept); sub.Discount != nil && sub.Discount.ID == id {
				p.Coupon = nullable(sub.Discount.Coupon.ID)
			} else {
				f.reject(kept, "resource_missing", fmt.Sprintf("No such discount: '%s'", id))
			}
		}
		proposed, iterations := s.newSubscription(sub.customer), f.atLeast(param("iterations"), 1, 1)
		if s.readItems(proposed, f, param("items")); f.mistake != nil {
			continue
		}
		p.Items, p.End = phaseItems(proposed), cmp.Or(p.End, proposed.interval().after(p.Start, iterations))
		if p.End <= p.Start || i > 0 && p.Start != previousEnd {
			f.reject(name, "", "Each phase must end after it starts, and start when the one before it ends.")
		}
		phases, previousEnd = append(phases, p), p.End
	}
	return phases
}

// enter gives a draft the items and coupon of a phase, and none besides. Items whose price stays are kept.
func (s *Server) enter(p phase, next *subscription) {
	former := next.draft()
	next.Items.all = nil
	for _, wanted := range p.Items {
		priced := s.prices.byID[wanted.Price]
		it := former.itemWith(priced)
		if it == nil {
			it = s.addItem(next)
			it.Price, it.usageFrom = priced, mark{s.at, len(s.counted)}
		} else {
			next.Items.all = append(next.Items.all, it)
		}
		it.Quantity, it.Metadata = wanted.Quantity, wanted.Metadata
	}
	if offer := s.coupons.byID[string(p.Coupon)]; next.Discount == nil || next.Discount.Coupon != offer {
		next.Discount = s.newDiscount(offer, next.customer, next.ID)
	}
	merged := metadata{}
	maps.Copy(merged, next.Metadata)
	maps.Copy(merged, p.Metadata)
	next.Metadata = merged
}

// enterFollowing moves a draft into the phase after the current one; nil if there is none.
func (s *Server) enterFollowing(plan *schedule, next *subscription) (*phase, terms) {
	for _, p := range plan.Phases {
		if p.Start == plan.Current.End {
			s.enter(p, next)
			return &p, terms{proration: p.Proration, at: p.Start, restart: p.Anchor == "phase_start"}
		}
	}
	return nil, terms{at: s.at}
}

// nextPhase moves a schedule on, or releases it after its last phase.
func (s *Server) nextPhase(plan *schedule, next *subscription) terms {
	p, t := s.enterFollowing(plan, next)
	if p == nil {
		s.release(plan, next)
	} else {
		s.announce("subscription_schedule.updated", plan, func() { plan.Current = new(p.dates) })
	}
	return t
}

// previewPhase applies to a draft the phase that begins with its next period, if one does.
func (s *Server) previewPhase(next *subscription) (t terms) {
	if plan := s.scheduleOf(next); plan != nil && plan.Current.End == next.PeriodEnd {
		_, t = s.enterFollowing(plan, next)
	}
	return t
}

func (s *Server) release(plan *schedule, sub *subscription) {
	plan.Status, plan.ReleasedAt, plan.Released, plan.Subscription, plan.Current = "released", s.at, plan.Subscription, "", nil
	sub.Schedule = ""
	s.emit("subscription_schedule.released", plan)
}

func (s *Server) releaseSchedule(plan *schedule, f *form) reply {
	keepEnd := f.flag("preserve_cancel_date", false)
	return f.then(func() reply {
		if plan.Status != active {
			return plan.wrongStatus()
		}
		sub := s.subscriptions.byID[string(plan.Subscription)]
		s.announce(subscriptionUpdated, sub, func() {
			if s.release(plan, sub); !keepEnd {
				sub.CancelAt, sub.CancelAtPeriodEnd, sub.CanceledAt = 0, false, 0
			}
		})
		return ok(plan)
	})
}

// stopSchedule follows the end of its subscription.
func (s *Server) stopSchedule(plan *schedule) {
	if s.at >= plan.Phases[len(plan.Phases)-1].End {
		plan.Status, plan.CompletedAt = "completed", s.at
	} else {
		plan.Status, plan.CanceledAt = canceled, s.at
	}
	plan.Current = nil
	s.emit("subscription_schedule."+plan.Status, plan)
}
