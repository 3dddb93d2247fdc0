package stripetest

import (
	"cmp"
)

const (
	checkoutLife         = 24 * hour
	shortestCheckoutLife = hour / 2
)

type checkout struct {
	header
	Mode          string   `json:"mode"`
	Status        string   `json:"status"`
	PaymentStatus string   `json:"payment_status"`
	Customer      nullable `json:"customer"`
	Email         nullable `json:"customer_email"`
	Reference     nullable `json:"client_reference_id"`
	Currency      string   `json:"currency"`
	Subtotal      int64    `json:"amount_subtotal"`
	Total         int64    `json:"amount_total"`
	Subscription  nullable `json:"subscription"`
	Invoice       nullable `json:"invoice"`
	Intent        nullable `json:"payment_intent"`
	URL           nullable `json:"url"`
	SuccessURL    nullable `json:"success_url"`
	CancelURL     nullable `json:"cancel_url"`
	ExpiresAt     moment   `json:"expires_at"`

	lines                           embedded[*checkoutLine]
	proposed                        *subscription // holds the recurring items until completion
	trialLength                     moment
	offer                           *coupon
	wantsCustomer, wantsInvoice     bool
	cardOptional, waiting           bool
	intentMetadata, invoiceMetadata metadata
}

type checkoutLine struct {
	ID          string `json:"id"`
	Object      string `json:"object"`
	Description string `json:"description"`
	Price       *price `json:"price"`
	Quantity    *int64 `json:"quantity"`
	Currency    string `json:"currency"`
	Subtotal    int64  `json:"amount_subtotal"`
	Total       int64  `json:"amount_total"`
}

func (l *checkoutLine) cursor() string { return l.ID }

func (c *checkout) included() (string, []byte) { return "line_items", encode(c.lines) }

func (s *Server) createCheckout(f *form) reply {
	f.require("mode", "success_url")
	f.exclusive("customer", "customer_email")
	f.exclusive("allow_promotion_codes", "discounts[0][coupon]")
	buyer := cmp.Or(s.customers.named(s, f, "customer"), &customer{})
	c := &checkout{
		header: header{Metadata: f.metadata("metadata", nil)}, Mode: f.oneOf("mode", "payment", "subscription"),
		Status: open, PaymentStatus: unpaid, Customer: nullable(buyer.ID), Email: f.email("customer_email", ""),
		Reference: nullable(f.text("client_reference_id", 200)), SuccessURL: f.link("success_url"), CancelURL: f.link("cancel_url"),
		ExpiresAt: cmp.Or(f.moment("expires_at"), s.at+checkoutLife),
		proposed:  s.newSubscription(buyer), offer: s.coupons.named(s, f, "discounts[0][coupon]"),
	}
	if life := c.ExpiresAt - s.at; life < shortestCheckoutLife || life > checkoutLife {
		f.reject("expires_at", "", "expires_at must be between 30 minutes and 24 hours from now.")
	}
	f.flag("allow_promotion_codes", false)
	f.texts("payment_method_types")
	f.oneOf("billing_address_collection", "auto", "required")
	s.readCheckoutMode(c, f)
	s.readCheckoutLines(c, f)
	return f.then(func() reply {
		if c.Total = c.Subtotal; c.offer != nil {
			c.Total -= c.offer.off(c.Subtotal)
		}
		s.checkouts.add(s, c)
		c.URL, c.lines.url = s.pageURL("checkout", c.ID), "/v1/checkout/sessions/"+c.ID+"/line_items"
		s.when(c.ExpiresAt, func() { s.lapse(c) })
		return ok(c)
	})
}

// readCheckoutMode leaves the other mode's parameters unread, so they are refused.
func (s *Server) readCheckoutMode(c *checkout, f *form) {
	if c.Mode != "subscription" {
		c.wantsCustomer = f.oneOf("customer_creation", "always", "if_required") == "always"
		c.wantsInvoice = f.flag("invoice_creation[enabled]", false)
		c.invoiceMetadata = f.metadata("invoice_creation[invoice_data][metadata]", nil)
		c.intentMetadata = f.metadata("payment_intent_data[metadata]", nil)
		return
	}
	sub, param := c.proposed, under("subscription_data")
	relative := f.has(param("trial_period_days"))
	s.readTrial(sub, f, param)
	switch {
	case relative && sub.TrialEnd == 0:
		f.reject(param("trial_period_days"), "", "The minimum number of trial period days is 1.")
	case relative:
		c.trialLength = sub.TrialEnd - s.at
	case sub.TrialEnd != 0 && sub.TrialEnd < s.at+2*days:
		f.reject(param("trial_end"), "", "The `trial_end` date has to be at least 2 days in the future.")
	}
	sub.Metadata, sub.Description = f.metadata(param("metadata"), nil), f.revised(param("description"), "")
	if sub.Anchor = f.moment(param("billing_cycle_anchor")); sub.Anchor != 0 && sub.Anchor < s.at {
		f.reject(param("billing_cycle_anchor"), "", "billing_cycle_anchor must be in the future.")
	}
	c.cardOptional = f.oneOf("payment_method_collection", "always", "if_required") == "if_required"
}

func (s *Server) readCheckoutLines(c *checkout, f *form) {
	sub := c.proposed
	if c.Currency = string(sub.customer.Currency); !f.hasUnder("line_items") {
		f.missing("line_items")
	}
	for _, name := range f.elements("line_items") {
		param, it := under(name), s.addItem(sub)
		counted := f.has(param("quantity"))
		if s.readItem(it, f, param); it.Price == nil {
			continue
		}
		p := it.Price
		if !p.metered() && (!counted || it.quantity() == 0) {
			f.reject(param("quantity"), "parameter_missing", "Quantity is required, and must be at least 1.")
		}
		if c.Currency = cmp.Or(c.Currency, p.Currency); p.Currency != c.Currency {
			f.reject(param("price"), "", "You cannot combine currencies on a single customer or session.")
		}
		l := &checkoutLine{ID: s.newID("li"), Object: "item", Description: p.name, Price: p, Quantity: it.Quantity, Currency: p.Currency}
		if p.Recurring == nil {
			sub.removeItem(it.ID)
		}
		if p.Recurring == nil || !p.metered() && sub.TrialEnd == 0 {
			l.Subtotal = rounded(p.cost(it.quantity()))
		}
		l.Total, c.Subtotal, c.lines.all = l.Subtotal, c.Subtotal+l.Subtotal, append(c.lines.all, l)
	}
	if c.Mode == "subscription" {
		sub.checkItems(f, "line_items")
	} else if len(sub.Items.all) > 0 {
		f.reject("line_items", "", "You specified `payment` mode but passed a recurring price.")
	}
}

func (s *Server) listCheckouts(f *form) reply {
	buyer, sub, intent := nullable(f.str("customer")), nullable(f.str("subscription")), nullable(f.str("payment_intent"))
	status := f.oneOf("status", "complete", "expired", open)
	return s.checkouts.list(f, func(c *checkout) bool {
		return matches(buyer, c.Customer) && matches(sub, c.Subscription) && matches(intent, c.Intent) && matches(status, c.Status)
	})
}

func (s *Server) expireCheckout(c *checkout, f *form) reply {
	return f.then(func() reply { return s.lapse(c) })
}

func (s *Server) lapse(c *checkout) reply {
	if c.Status != open {
		return c.notOpen()
	}
	c.Status, c.URL = "expired", ""
	s.emit("checkout.session.expired", c)
	return ok(c)
}

func (c *checkout) notOpen() reply {
	return invalidRequest("The Checkout Session %s is %s, not open.", c.ID, c.Status)
}
