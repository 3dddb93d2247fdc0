package stripetest

import (
	"cmp"
	"fmt"
	"net/http"
)

func (s *Server) createInvoice(f *form) reply {
	f.require("customer")
	c, sub := cmp.Or(s.customers.named(s, f, "customer"), &customer{}), s.subscriptions.named(s, f, "subscription")
	c.checkOwns(f, sub)
	in := s.blankInvoice(c, sub, "manual")
	in.pause, in.AutoAdvance = nil, false
	in.readLabels(f)
	in.read(f)
	in.Currency = cmp.Or(f.currency(), in.Currency)
	if f.oneOf("pending_invoice_items_behavior", "exclude", "include") == "include" || sub != nil {
		in.takePending()
	}
	return f.then(func() reply {
		in.sum()
		s.advanceLater(in)
		return ok(s.issue(in))
	})
}

func (c *customer) checkOwns(f *form, sub *subscription) {
	if sub != nil && sub.customer != c {
		f.reject("subscription", "", fmt.Sprintf("The subscription %s does not belong to the customer %s.", sub.ID, c.ID))
	}
}

func (in *invoice) readLabels(f *form) {
	in.Metadata, in.Description = f.metadata("metadata", in.Metadata), f.revised("description", in.Description)
	in.AutoAdvance = f.flag("auto_advance", in.AutoAdvance)
}

func (s *Server) updateInvoice(in *invoice, f *form) reply {
	next := *in
	next.readLabels(f)
	return f.then(func() reply {
		resumed := next.AutoAdvance && !in.AutoAdvance
		if resumed && in.Status != draft && in.Status != open {
			return in.wrongStatus("advanced")
		}
		s.announce("invoice.updated", in, func() {
			if *in = next; resumed {
				in.pause = nil
				s.advanceLater(in)
			}
		})
		return ok(in)
	})
}

func (in *invoice) wrongStatus(verb string) reply {
	return invalidRequest("The invoice %s is %s, and cannot be %s.", in.ID, in.Status, verb)
}

func (s *Server) listInvoices(f *form) reply {
	c, sub := s.customers.named(s, f, "customer"), s.subscriptions.named(s, f, "subscription")
	status := f.oneOf("status", draft, open, paid, uncollectible, void)
	return s.invoices.list(f, func(in *invoice) bool {
		return matches(c, in.customer) && matches(sub, in.subscription) && matches(status, in.Status)
	})
}

func (s *Server) finalizeInvoice(in *invoice, f *form) reply {
	advance := f.flag("auto_advance", in.AutoAdvance)
	return f.then(func() reply {
		if in.Status != draft {
			return in.wrongStatus("finalized")
		}
		in.AutoAdvance, in.pause = advance, nil
		s.finalize(in)
		s.advanceLater(in)
		return ok(in)
	})
}

func (s *Server) payInvoice(in *invoice, f *form) reply {
	outOfBand := f.flag("paid_out_of_band", false)
	f.flag("off_session", true)
	return f.then(func() reply { return s.pay(in, in.customer.cardFor(in.subscription), outOfBand) })
}

func (s *Server) pay(in *invoice, with *card, outOfBand bool) reply {
	if in.Status == paid || in.Status == void {
		return in.wrongStatus("paid again")
	}
	if in.Status == draft {
		s.finalize(in)
	}
	switch {
	case in.Status == paid:
	case outOfBand:
		in.PaidOutOfBand = true
		s.settle(in)
	case with == nil:
		return noCard()
	case !s.attempt(in, with):
		return cardDeclined()
	}
	return ok(in)
}

func (s *Server) closeInvoice(status string) func(*invoice, *form) reply {
	return func(in *invoice, f *form) reply {
		return f.then(func() reply {
			if in.Status == status || in.Status != open && in.Status != uncollectible {
				return in.wrongStatus("made " + status)
			}
			s.close(in, status)
			return ok(in)
		})
	}
}

func (s *Server) getUpcoming(f *form) reply {
	return s.preview(f, ok)
}

func (s *Server) listUpcomingLines(f *form) reply {
	p := readPaging(f.request, f)
	return s.preview(f, func(in *invoice) reply { return page(p, in.Lines.all) })
}

// preview answers with the next invoice, as it would be after the change that the form describes.
func (s *Server) preview(f *form, answer func(*invoice) reply) reply {
	if !f.has("subscription") {
		f.require("customer")
	}
	c, sub := s.customers.named(s, f, "customer"), s.subscriptions.named(s, f, "subscription")
	if c != nil {
		c.checkOwns(f, sub)
	}
	changesItems := f.hasUnder("subscription_items")
	if sub == nil && c != nil && !changesItems {
		sub = c.nextToRenew()
	}
	if sub == nil && !changesItems || sub != nil && sub.over() {
		if f.mistake != nil {
			return f.mistake.refusal(http.StatusBadRequest)
		}
		return nothingUpcoming()
	}
	if sub == nil {
		sub = s.newSubscription(cmp.Or(c, &customer{}))
	}
	next, t := s.readChange(sub, f, "subscription_")
	cancelNow := f.flag("subscription_cancel_now", false)
	return f.then(func() reply {
		in := s.upcoming(sub, next, t)
		if cancelNow {
			lines := append(sub.prorations(sub.Items.all, s.at, credit), s.usageLines(sub, sub.Items.all, s.at, true)...)
			in = s.compose(sub.customer, sub, "upcoming", lines)
		}
		if len(in.Lines.all) == 0 {
			return nothingUpcoming()
		}
		if in.Lines.url = "/v1/invoices/upcoming/lines"; changesItems {
			in.ProrationDate = t.at
		}
		return answer(in)
	})
}

func (s *Server) upcoming(sub, next *subscription, t terms) *invoice {
	if sub.Start == 0 {
		next.Anchor = max(s.at, next.TrialEnd)
		next.beginPeriod(s.at, 0)
		return s.compose(sub.customer, next, "upcoming", next.advanceLines(true))
	}
	lines, invoiceNow := s.price(sub, next, t)
	if invoiceNow {
		return s.compose(sub.customer, next, "upcoming", lines)
	}
	after, end := next.draft(), next.PeriodEnd
	if next.CancelAt != 0 && next.CancelAt <= end {
		lines, end = append(lines, s.lastLines(next)...), next.CancelAt
	} else {
		lines = append(lines, s.renewal(next, after, s.previewPhase(after))...)
	}
	if d := after.Discount; d != nil && d.End != 0 && d.End <= end {
		after.Discount = nil
	}
	in := s.compose(sub.customer, after, "upcoming", lines)
	in.Created, in.PeriodStart, in.PeriodEnd, in.NextAttempt = end, next.PeriodStart, end, end+hour
	return in
}

func (c *customer) nextToRenew() (first *subscription) {
	for _, sub := range c.subscriptions {
		if !sub.over() && (first == nil || sub.PeriodEnd < first.PeriodEnd) {
			first = sub
		}
	}
	return first
}

func nothingUpcoming() reply {
	return apiError{Type: typeInvalidRequest, Code: "invoice_upcoming_none", Message: "No upcoming invoices for customer."}.refusal(http.StatusNotFound)
}
