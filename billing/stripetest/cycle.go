package stripetest

import (
	"slices"
)

const (
	subscriptionUpdated = "customer.subscription.updated"
	trialWarning        = 3 * days
)

// beginPeriod starts a trial or a cycle. Usage counts from that second and that arrival on.
func (sub *subscription) beginPeriod(at moment, arrival int) {
	sub.PeriodStart, sub.PeriodEnd = at, sub.interval().around(sub.Anchor, at).End
	if sub.TrialEnd > at {
		sub.Status, sub.PeriodEnd = trialing, sub.TrialEnd
	} else if sub.Status == trialing {
		sub.Status = active
	}
	if sub.CancelAtPeriodEnd {
		sub.CancelAt = sub.PeriodEnd
	}
	for _, it := range sub.Items.all {
		it.usageFrom = mark{at, arrival}
	}
}

// remind sets a timer for the next thing that a subscription has coming.
func (s *Server) remind(sub *subscription) {
	if sub.over() {
		return
	}
	coming := []moment{sub.CancelAt}
	if sub.Status != paused {
		coming = append(coming, sub.PeriodEnd)
	}
	if sub.Pause != nil {
		coming = append(coming, sub.Pause.ResumesAt)
	}
	if sub.Status == trialing && sub.warnedOfEnd != sub.TrialEnd {
		coming = append(coming, sub.TrialEnd-trialWarning)
	}
	if plan := s.scheduleOf(sub); plan != nil {
		coming = append(coming, plan.Current.End)
	}
	if coming = slices.DeleteFunc(coming, func(m moment) bool { return m == 0 }); len(coming) == 0 {
		return
	}
	if at := slices.Min(coming); at != sub.nextReminder {
		sub.nextReminder = at
		s.when(at, func() {
			if sub.nextReminder == at && !sub.over() {
				sub.nextReminder = 0
				s.tend(sub)
				s.remind(sub)
			}
		})
	}
}

// tend does what has come due on a subscription.
func (s *Server) tend(sub *subscription) {
	due := func(m moment) bool { return m != 0 && m <= s.at }
	if sub.Pause != nil && due(sub.Pause.ResumesAt) {
		s.announce(subscriptionUpdated, sub, func() { sub.Pause = nil })
	}
	if sub.Status == trialing && sub.warnedOfEnd != sub.TrialEnd && due(sub.TrialEnd-trialWarning) {
		sub.warnedOfEnd = sub.TrialEnd
		s.emit("customer.subscription.trial_will_end", sub)
	}
	if due(sub.CancelAt) {
		s.expire(sub)
		return
	}
	next, t := sub.draft(), terms{at: s.at}
	plan := s.scheduleOf(sub)
	phaseEnds := plan != nil && due(plan.Current.End)
	if phaseEnds {
		t = s.nextPhase(plan, next)
	}
	switch {
	case due(sub.PeriodEnd) && sub.Status != paused:
		s.renew(sub, next, t)
	case phaseEnds:
		s.change(sub, next, t)
	}
}

// renewal moves a draft into the period after a subscription's own, and gives the lines of that invoice.
func (s *Server) renewal(sub, next *subscription, t terms) []*line {
	at := sub.PeriodEnd
	lines := s.usageLines(sub, sub.Items.all, at, false)
	if t.restart || next.interval() != sub.interval() {
		next.Anchor = at
	}
	next.beginPeriod(at, 0)
	return append(lines, next.advanceLines(true)...)
}

func (s *Server) renew(sub, next *subscription, t terms) {
	if sub.Status == trialing && sub.Method == byCard.Method && sub.customer.cardFor(sub) == nil {
		switch sub.TrialSettings.End.WithoutCard {
		case "cancel":
			s.cancelNow(sub, "", false)
			return
		case "pause":
			s.announce(subscriptionUpdated, sub, func() { sub.Schedule, sub.Status = next.Schedule, paused })
			s.emit("customer.subscription.paused", sub)
			return
		}
	}
	ended, lines := period{sub.PeriodStart, sub.PeriodEnd}, s.renewal(sub, next, t)
	s.announce(subscriptionUpdated, sub, func() {
		s.adopt(sub, next)
		s.issueForCycle(sub, ended, lines)
	})
}

// adopt replaces a subscription with its draft.
func (s *Server) adopt(sub, next *subscription) {
	d := next.Discount
	next.Discount = sub.Discount
	if *sub = *next; d != sub.Discount {
		s.setDiscount(&sub.Discount, d)
	}
}

// lastLines are those of the invoice that follows a scheduled cancellation.
func (s *Server) lastLines(sub *subscription) []*line {
	lines := s.usageLines(sub, sub.Items.all, sub.CancelAt, false)
	if sub.creditAtEnd {
		lines = append(lines, sub.prorations(sub.Items.all, sub.CancelAt, credit)...)
	}
	return lines
}

func (s *Server) expire(sub *subscription) {
	lines := s.lastLines(sub)
	s.end(sub, canceled)
	s.issueForCycle(sub, period{sub.PeriodStart, s.at}, lines)
}

// cancelNow ends a subscription before its time. Its usage is not billed.
func (s *Server) cancelNow(sub *subscription, reason nullable, dropProrations bool) {
	sub.CanceledAt, sub.CancelAt, sub.CancelAtPeriodEnd, sub.Cancellation.Reason = s.at, 0, false, reason
	for _, pending := range slices.Clone(sub.customer.pending) {
		if dropProrations && pending.Proration && string(pending.Subscription) == sub.ID {
			s.removeInvoiceItem(pending)
		}
	}
	// Stripe stops collecting what a cancelled subscription still owes.
	for _, in := range sub.customer.invoices {
		if in.subscription == sub && (in.Status == draft || in.Status == open) {
			in.AutoAdvance, in.NextAttempt = false, 0
		}
	}
	s.end(sub, canceled)
}

func (s *Server) end(sub *subscription, status string) {
	sub.Status, sub.EndedAt = status, s.at
	if plan := s.scheduleOf(sub); plan != nil {
		s.stopSchedule(plan)
	}
	s.emit("customer.subscription.deleted", sub)
}
