package stripetest

import (
	"slices"
)

// retryGaps lie between one failed payment and the next try.
var retryGaps = []moment{3 * days, 5 * days, 7 * days}

// collect is an automatic attempt, which is retried if it fails.
func (s *Server) collect(in *invoice) {
	sub := in.subscription
	in.Attempts++
	in.NextAttempt = 0
	first := sub != nil && sub.Status == incomplete
	if in.Attempts <= len(retryGaps) && !first {
		in.NextAttempt = s.at + retryGaps[in.Attempts-1]
	}
	if s.attempt(in, in.customer.cardFor(sub)) || first {
		return
	}
	switch {
	case in.NextAttempt != 0:
		s.fallBehind(sub, pastDue)
		s.when(in.NextAttempt, func() {
			if in.Status == open && in.AutoAdvance {
				s.collect(in)
			}
		})
	case sub == nil || sub.over():
	case s.config.AfterRetries == unpaid:
		s.fallBehind(sub, unpaid)
	default:
		s.cancelNow(sub, "payment_failed", false)
	}
}

// attempt charges a card, which may be missing, and reports whether the invoice is paid.
func (s *Server) attempt(in *invoice, with *card) bool {
	in.Attempted, in.Attempts = true, max(1, in.Attempts)
	if with != nil {
		in.Charge = nullable(s.charge(s.intents.byID[string(in.Intent)], !with.fails).ID)
	}
	if in.customer.Delinquent = with == nil || with.fails; in.customer.Delinquent {
		s.emit("invoice.payment_failed", in)
		return false
	}
	s.settle(in)
	return true
}

func (s *Server) settle(in *invoice) {
	in.Status, in.Paid, in.Attempted, in.Transitions.Paid = paid, true, true, s.at
	in.AmountPaid, in.Remaining, in.AutoAdvance, in.NextAttempt = in.Due, 0, false, 0
	s.emit("invoice.paid", in)
	if !in.PaidOutOfBand {
		s.emit("invoice.payment_succeeded", in)
	}
	s.restore(in)
}

// close gives up on an open invoice, as void or uncollectible.
func (s *Server) close(in *invoice, status string) {
	in.Status, in.AutoAdvance, in.NextAttempt = status, false, 0
	if status == void {
		in.Transitions.Voided = s.at
		in.customer.Balance += in.StartingBalance - *in.EndingBalance
		s.emit("invoice.voided", in)
	} else {
		in.Transitions.Uncollectible = s.at
		s.emit("invoice.marked_uncollectible", in)
	}
	if sub := in.subscription; sub != nil && sub.Status == incomplete && status == void {
		s.announce(subscriptionUpdated, sub, func() { sub.Status, sub.EndedAt = incompleteExpired, s.at })
		return
	}
	s.restore(in)
}

// fallBehind marks a running subscription, if there is one, as past due or unpaid.
func (s *Server) fallBehind(sub *subscription, status string) {
	if sub != nil && (sub.Status == active || sub.Status == pastDue) {
		s.announce(subscriptionUpdated, sub, func() { sub.Status = status })
	}
}

// restore makes a subscription active once its latest finalised invoice is no longer open.
func (s *Server) restore(in *invoice) {
	sub := in.subscription
	if sub == nil || !slices.Contains([]string{incomplete, pastDue, unpaid}, sub.Status) {
		return
	}
	for _, latest := range slices.Backward(in.customer.invoices) {
		if latest.subscription != sub || latest.Status == draft {
			continue
		}
		if latest.Status != open {
			s.announce(subscriptionUpdated, sub, func() { sub.Status = active })
		}
		return
	}
}
