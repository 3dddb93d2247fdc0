package stripetest

import (
	"cmp"
	"fmt"
	"slices"
)

// A payment is what an intent and its charges share.
type payment struct {
	Customer nullable `json:"customer"`
	Invoice  nullable `json:"invoice"`
	Amount   int64    `json:"amount"`
	Currency string   `json:"currency"`
	Status   string   `json:"status"`
}

type paymentIntent struct {
	header
	payment
	Received int64    `json:"amount_received"`
	Charge   nullable `json:"latest_charge"`
}

type charge struct {
	header
	payment
	Intent         string   `json:"payment_intent"`
	Paid           bool     `json:"paid"`
	Captured       bool     `json:"captured"`
	AmountCaptured int64    `json:"amount_captured"`
	Refunded       bool     `json:"refunded"`
	AmountRefunded int64    `json:"amount_refunded"`
	FailureCode    nullable `json:"failure_code"`
	FailureMessage nullable `json:"failure_message"`
	refunds        []*refund
}

func (c *charge) included() (string, []byte) {
	return "refunds", encode(embedded[*refund]{"/v1/charges/" + c.ID + "/refunds", c.refunds})
}

type refund struct {
	header
	Charge   string   `json:"charge"`
	Intent   string   `json:"payment_intent"`
	Amount   int64    `json:"amount"`
	Currency string   `json:"currency"`
	Status   string   `json:"status"`
	Reason   nullable `json:"reason"`
}

// newIntent takes a nil customer for a guest.
func (s *Server) newIntent(c *customer, amount int64, currency, invoiceID string) *paymentIntent {
	p := payment{Invoice: nullable(invoiceID), Amount: amount, Currency: currency, Status: "requires_payment_method"}
	if c != nil {
		p.Customer = nullable(c.ID)
	}
	return s.intents.add(s, &paymentIntent{payment: p})
}

func (s *Server) charge(intent *paymentIntent, succeeds bool) *charge {
	c := s.charges.add(s, &charge{header: header{Metadata: intent.Metadata}, payment: intent.payment, Intent: intent.ID})
	intent.Charge = nullable(c.ID)
	if !succeeds {
		c.Status, c.FailureCode, c.FailureMessage = "failed", "card_declined", "Your card was declined."
		s.emit("charge.failed", c)
		s.emit("payment_intent.payment_failed", intent)
		return c
	}
	c.Status, c.Paid, c.Captured, c.AmountCaptured = "succeeded", true, true, c.Amount
	intent.Status, intent.Received = c.Status, c.Amount
	s.emit("charge.succeeded", c)
	s.emit("payment_intent.succeeded", intent)
	return c
}

func (s *Server) listCharges(f *form) reply {
	holder, intent := s.customers.named(s, f, "customer"), s.intents.named(s, f, "payment_intent")
	return s.charges.list(f, func(c *charge) bool {
		return (holder == nil || holder.ID == string(c.Customer)) && (intent == nil || intent.ID == c.Intent)
	})
}

func (s *Server) createRefund(f *form) reply {
	if !f.has("payment_intent") {
		f.require("charge")
	}
	c := s.charges.named(s, f, "charge")
	if intent := s.intents.named(s, f, "payment_intent"); intent != nil {
		c = s.charges.byID[string(intent.Charge)]
	}
	r := &refund{header: header{Metadata: f.metadata("metadata", nil)}, Amount: f.atLeast("amount", 1, 0), Status: "succeeded"}
	r.Reason = nullable(f.oneOf("reason", "duplicate", "fraudulent", "requested_by_customer"))
	switch {
	case c == nil || !c.Paid:
		f.reject("charge", "", "There is no successful charge to refund.")
	case c.Refunded:
		f.reject("charge", "charge_already_refunded", fmt.Sprintf("Charge %s has already been refunded.", c.ID))
	case r.Amount > c.Amount-c.AmountRefunded:
		f.reject("amount", "amount_too_large", "Refund amount is greater than unrefunded amount on charge.")
	}
	return f.then(func() reply {
		r.Charge, r.Intent, r.Currency, r.Amount = c.ID, c.Intent, c.Currency, cmp.Or(r.Amount, c.Amount-c.AmountRefunded)
		s.emit("refund.created", s.refunds.add(s, r))
		s.announce("charge.refunded", c, func() {
			c.AmountRefunded += r.Amount
			c.Refunded, c.refunds = c.AmountRefunded == c.Amount, slices.Insert(c.refunds, 0, r)
		})
		return ok(r)
	})
}

func (s *Server) listRefunds(f *form) reply {
	c, intent := s.charges.named(s, f, "charge"), s.intents.named(s, f, "payment_intent")
	return s.refunds.list(f, func(r *refund) bool {
		return (c == nil || c.ID == r.Charge) && (intent == nil || intent.ID == r.Intent)
	})
}
