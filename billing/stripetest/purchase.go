package stripetest

// CompleteCheckout pays for a Checkout session with a card that works.
func (s *Server) CompleteCheckout(id string) error {
	return control(s, s.checkouts, id, func(c *checkout) reply { return s.complete(c, true) })
}

// CompleteCheckoutUnpaid completes a session as a bank debit does. [Server.SettleCheckout] tells how the payment ends.
func (s *Server) CompleteCheckoutUnpaid(id string) error {
	return control(s, s.checkouts, id, func(c *checkout) reply { return s.complete(c, false) })
}

// SettleCheckout ends the payment of a session that was completed unpaid.
func (s *Server) SettleCheckout(id string, succeeds bool) error {
	return control(s, s.checkouts, id, func(c *checkout) reply {
		if in := s.invoices.byID[string(c.Invoice)]; !c.waiting || in != nil && in.Status == void {
			return invalidRequest("The Checkout Session %s waits for no payment.", c.ID)
		}
		if s.takePayment(c, succeeds); succeeds {
			s.emit("checkout.session.async_payment_succeeded", c)
		} else {
			s.emit("checkout.session.async_payment_failed", c)
		}
		return ok(c)
	})
}

func (s *Server) complete(c *checkout, payNow bool) reply {
	if c.Status != open {
		return c.notOpen()
	}
	buyer := s.customers.byID[string(c.Customer)]
	if buyer == nil && (c.Mode == "subscription" || c.wantsCustomer || c.wantsInvoice) {
		buyer = s.customers.add(s, &customer{Email: c.Email})
		c.Customer = nullable(buyer.ID)
		s.emit("customer.created", buyer)
	}
	switch {
	case c.Mode == "subscription":
		s.subscribeBuyer(c, buyer)
	case c.wantsInvoice:
		in := s.blankInvoice(buyer, nil, "manual")
		in.Currency, in.Metadata, in.Lines.all = c.Currency, c.invoiceMetadata, c.oneOffs(s.at)
		if in.Discount = s.newDiscount(c.offer, buyer, ""); in.Discount != nil {
			s.objects[in.Discount.ID] = in.Discount
		}
		s.finalize(s.issue(in))
		c.Invoice, c.Intent = nullable(in.ID), in.Intent
		c.waiting = in.Status == open
	case c.Total > 0:
		c.Intent, c.waiting = nullable(s.newIntent(buyer, c.Total, c.Currency, "").ID), true
	}
	if intent := s.intents.byID[string(c.Intent)]; intent != nil {
		intent.Metadata = c.intentMetadata
	}
	if c.Status, c.URL = "complete", ""; !c.waiting {
		c.PaymentStatus = "no_payment_required"
	} else if payNow {
		s.takePayment(c, true)
	}
	s.emit("checkout.session.completed", c)
	return ok(c)
}

// subscribeBuyer makes the card the subscription's default, and not the customer's.
func (s *Server) subscribeBuyer(c *checkout, buyer *customer) {
	sub := c.proposed
	sub.customer, sub.Customer = buyer, buyer.ID
	if c.trialLength != 0 {
		sub.TrialEnd = s.at + c.trialLength
	}
	if !c.cardOptional || c.Total > 0 {
		s.attachCard(buyer).fails = false
		sub.Card = nullable(buyer.card.ID)
	}
	s.start(sub, c.offer, terms{payment: "default_incomplete"}, c.oneOffs(s.at))
	in := s.invoices.byID[string(sub.LatestInvoice)]
	c.Subscription, c.Invoice, c.Total, c.waiting = nullable(sub.ID), sub.LatestInvoice, in.Total, in.Status == open
}

func (c *checkout) oneOffs(at moment) (lines []*line) {
	for _, bought := range c.lines.all {
		if bought.Price.Recurring == nil {
			l := &line{Type: "invoiceitem", entry: entry{Period: period{at, at}, Price: bought.Price, Currency: bought.Currency, Discountable: true}}
			l.setQuantity(*bought.Quantity)
			lines = append(lines, l)
		}
	}
	return lines
}

func (s *Server) takePayment(c *checkout, succeeds bool) {
	if in := s.invoices.byID[string(c.Invoice)]; in == nil {
		s.charge(s.intents.byID[string(c.Intent)], succeeds)
	} else if in.Status == open {
		s.attempt(in, &card{fails: !succeeds})
	}
	if c.waiting = false; succeeds {
		c.PaymentStatus = paid
	}
}
