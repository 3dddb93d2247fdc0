package stripetest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// terms say how a change to a subscription is billed.
type terms struct {
	proration, payment string
	at                 moment // the proration date
	backdate           moment // when a new subscription is said to have started
	restart            bool   // a new cycle starts now
}

var prorationBehaviors = []string{"always_invoice", "create_prorations", "none"}

func (t terms) prorates() bool { return t.proration != "none" }

// refuses reports whether a change must fail, because its invoice would not be paid.
func (t terms) refuses(in *invoice) (reply, bool) {
	if t.payment != "error_if_incomplete" || in.Due == 0 || in.Method != byCard.Method {
		return reply{}, false
	}
	card := in.customer.cardFor(in.subscription)
	if card == nil {
		return noCard(), true
	}
	return cardDeclined(), card.fails
}

// readTerms takes a prefix, since a preview puts "subscription_" before each name.
func (s *Server) readTerms(sub *subscription, f *form, prefix string) terms {
	t := terms{proration: f.oneOf(prefix+"proration_behavior", prorationBehaviors...), at: s.at}
	if prefix == "" {
		t.payment = f.oneOf("payment_behavior", "allow_incomplete", "default_incomplete", "error_if_incomplete")
	}
	if date := prefix + "proration_date"; f.has(date) && sub.Start != 0 {
		if t.at = f.moment(date); t.at < sub.PeriodStart || t.at > sub.PeriodEnd {
			f.reject(date, "", "The proration date must lie within the subscription's current period.")
		}
	}
	return t
}

func (s *Server) readCancellation(next *subscription, f *form, prefix string, t terms) {
	atEnd, at := prefix+"cancel_at_period_end", prefix+"cancel_at"
	if !f.has(atEnd) && !f.has(at) {
		return
	}
	if next.Schedule != "" {
		f.reject(atEnd, "", fmt.Sprintf("The subscription is managed by the subscription schedule `%s`, and updating any "+
			"cancelation behavior directly is not allowed. Please update the schedule instead.", next.Schedule))
	}
	f.exclusive(atEnd, at)
	f.cleared(at)
	next.CancelAtPeriodEnd, next.CancelAt, next.creditAtEnd = f.flag(atEnd, false), f.moment(at), t.prorates()
	if next.CancelAt != 0 && next.CancelAt <= s.at {
		f.reject(at, "", "Invalid timestamp: cancel_at must be in the future.")
	}
	next.CanceledAt, next.Cancellation.Reason = 0, ""
	if next.CancelAtPeriodEnd || next.CancelAt != 0 {
		next.CanceledAt, next.Cancellation.Reason = s.at, "cancellation_requested"
	}
	if next.CancelAtPeriodEnd {
		next.CancelAt = next.PeriodEnd
	}
}

// readChange reads what an update and its preview share.
func (s *Server) readChange(sub *subscription, f *form, prefix string) (*subscription, terms) {
	next, t := sub.draft(), s.readTerms(sub, f, prefix)
	s.readItems(next, f, prefix+"items")
	s.readCancellation(next, f, prefix, t)
	anchor := f.oneOf(prefix+"billing_cycle_anchor", "now", "unchanged")
	t.restart = anchor == "now"
	if f.mistake == nil && anchor == "unchanged" && len(sub.Items.all) > 0 && next.interval() != sub.interval() {
		f.reject(prefix+"billing_cycle_anchor", "", "Changing plan intervals. There's no way to leave billing cycle unchanged.")
	}
	end := s.readTrialEnd(f, prefix+"trial_end")
	if end > s.at || end != 0 && sub.Status == trialing {
		next.TrialEnd = end
	} else if t.restart && sub.Status == trialing {
		f.reject(prefix+"billing_cycle_anchor", "", "Trial end cannot be after billing_cycle_anchor. Consider ending the trial (trial_end=now).")
	}
	if f.cleared("coupon") || f.cleared("discounts") {
		next.Discount = nil
	}
	next.Discount = cmp.Or(s.newDiscount(s.readCoupon(f), sub.customer, sub.ID), next.Discount)
	return next, t
}

func (s *Server) updateSubscription(sub *subscription, f *form) reply {
	onlyLabels := true
	for param := range f.unread {
		name, _, _ := strings.Cut(param, "[")
		onlyLabels = onlyLabels && (name == "metadata" || name == "cancellation_details" || name == "default_payment_method" && !sub.over())
	}
	next, t := s.readChange(sub, f, "")
	next.readLabels(f)
	next.readReasons(f)
	next.readTrialSettings(f, "trial_settings")
	s.readPause(next, f)
	return f.then(func() reply {
		if onlyLabels {
			s.announce(subscriptionUpdated, sub, func() { *sub = *next })
			return ok(sub)
		}
		return s.change(sub, next, t)
	})
}

func (s *Server) readPause(next *subscription, f *form) {
	const behavior, resumes = "pause_collection[behavior]", "pause_collection[resumes_at]"
	if f.cleared("pause_collection") {
		next.Pause = nil
	}
	if f.hasUnder("pause_collection") {
		f.require(behavior)
		next.Pause = &pause{f.oneOf(behavior, "keep_as_draft", "mark_uncollectible", void), f.moment(resumes)}
		if at := next.Pause.ResumesAt; at != 0 && at <= s.at {
			f.reject(resumes, "", "Invalid timestamp: resumes_at must be in the future.")
		}
	}
}

// price works out what a change costs, and moves the draft's period if it must. It changes nothing else.
func (s *Server) price(sub, next *subscription, t terms) (lines []*line, invoiceNow bool) {
	trialMoved := next.TrialEnd != sub.TrialEnd
	if sub.Status == trialing && next.TrialEnd > s.at {
		next.Anchor, next.PeriodEnd = next.TrialEnd, next.TrialEnd
		if next.CancelAtPeriodEnd {
			next.CancelAt = next.PeriodEnd
		}
		return nil, false
	}
	if !t.restart && !trialMoved && next.interval() == sub.interval() && (!sub.free() || next.free()) {
		if t.prorates() {
			lines = append(sub.prorations(sub.itemsNotIn(next), t.at, credit), next.prorations(next.itemsNotIn(sub), t.at, debit)...)
		}
		return lines, t.proration == "always_invoice" && len(lines) > 0
	}
	if t.prorates() {
		lines = sub.prorations(sub.Items.all, t.at, credit)
	}
	kept := slices.DeleteFunc(slices.Clone(sub.Items.all), func(it *item) bool { return slices.Contains(sub.itemsNotIn(next), it) })
	lines = append(lines, s.usageLines(sub, kept, s.at, true)...)
	if next.Anchor = max(s.at, next.TrialEnd); next.TrialEnd > s.at {
		next.TrialStart = s.at
	}
	next.beginPeriod(s.at, len(s.counted))
	return append(lines, next.advanceLines(true)...), true
}

// free subscriptions start a new cycle when they begin to cost something.
func (sub *subscription) free() bool {
	return sub.findItem(func(it *item) bool { return it.Price.metered() || !it.Price.cost(it.quantity()).IsZero() }) == nil
}

func (sub *subscription) itemsNotIn(other *subscription) []*item {
	return slices.DeleteFunc(slices.Clone(sub.Items.all), func(it *item) bool {
		same := other.item(it.ID)
		return same != nil && same.Price == it.Price && same.quantity() == it.quantity()
	})
}

// change puts a draft in force and bills it.
func (s *Server) change(sub, next *subscription, t terms) reply {
	switch {
	case sub.over():
		return invalidRequest("A canceled subscription can only update its cancellation_details and metadata.")
	case sub.Status == incomplete:
		return invalidRequest("You cannot update a subscription in `incomplete` status in a way that results in a new invoice or invoice items.")
	}
	lines, invoiceNow := s.price(sub, next, t)
	var in *invoice
	if invoiceNow {
		in = s.compose(sub.customer, next, "subscription_update", lines)
		if refusal, refused := t.refuses(in); refused {
			return refusal
		}
	}
	s.announce(subscriptionUpdated, sub, func() {
		s.adopt(sub, next)
		if in == nil {
			s.postpone(sub, lines)
			return
		}
		in.subscription = sub
		s.issue(in)
	})
	if in != nil {
		s.billNow(in, t)
	}
	s.remind(sub)
	return ok(sub)
}
