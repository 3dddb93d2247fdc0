package stripetest

import (
	"fmt"
	"slices"
)

type customer struct {
	header
	Email       nullable  `json:"email"`
	Name        nullable  `json:"name"`
	Description nullable  `json:"description"`
	Phone       nullable  `json:"phone"`
	Currency    nullable  `json:"currency"`
	Balance     int64     `json:"balance"`
	Delinquent  bool      `json:"delinquent"`
	Discount    *discount `json:"discount"`
	Source      nullable  `json:"default_source"`
	Settings    struct {
		Card nullable `json:"default_payment_method"`
	} `json:"invoice_settings"`

	card          *card
	subscriptions []*subscription
	invoices      []*invoice
	pending       []*invoiceItem
}

func (c *customer) included() (string, []byte) {
	current := slices.DeleteFunc(slices.Clone(c.subscriptions), (*subscription).over)
	slices.Reverse(current)
	return "subscriptions", encode(embedded[*subscription]{"/v1/customers/" + c.ID + "/subscriptions", current})
}

// A card is a customer's one payment method.
type card struct {
	header
	Customer string `json:"customer"`
	Type     string `json:"type"`
	Details  struct {
		Brand string `json:"brand"`
		Last4 string `json:"last4"`
	} `json:"card"`
	fails bool
}

func (s *Server) createCustomer(f *form) reply {
	c := &customer{}
	offer := s.readCustomer(c, f)
	testCard := f.oneOf("payment_method", "pm_card_visa", "pm_card_chargeCustomerFail")
	if string(c.Settings.Card) != testCard && c.Settings.Card != "" {
		f.reject(defaultCardParam, "resource_missing", s.cards.missing(s, string(c.Settings.Card)))
	}
	return f.then(func() reply {
		s.customers.add(s, c)
		if testCard != "" {
			s.attachCard(c).fails = testCard != "pm_card_visa"
		}
		if c.Settings.Card != "" {
			c.Settings.Card = nullable(c.card.ID)
		}
		s.emit("customer.created", c)
		s.setDiscount(&c.Discount, s.newDiscount(offer, c, ""))
		return ok(c)
	})
}

const defaultCardParam = "invoice_settings[default_payment_method]"

func (s *Server) readCustomer(c *customer, f *form) *coupon {
	c.Email, c.Name = f.email("email", c.Email), f.revised("name", c.Name)
	c.Description, c.Phone = f.revised("description", c.Description), f.revised("phone", c.Phone)
	c.Balance, c.Metadata = f.integer("balance", c.Balance), f.metadata("metadata", c.Metadata)
	c.Settings.Card = f.revised(defaultCardParam, c.Settings.Card)
	return s.coupons.named(s, f, "coupon")
}

func (s *Server) updateCustomer(c *customer, f *form) reply {
	next := *c
	offer := s.readCustomer(&next, f)
	c.checkCard(f, defaultCardParam, next.Settings.Card)
	return f.then(func() reply {
		s.announce("customer.updated", c, func() { *c = next })
		if offer != nil {
			s.setDiscount(&c.Discount, s.newDiscount(offer, c, ""))
		}
		return ok(c)
	})
}

func (c *customer) checkCard(f *form, param string, id nullable) {
	if id != "" && (c.card == nil || c.card.ID != string(id)) {
		f.reject(param, "resource_missing", fmt.Sprintf("The customer does not have a payment method with the ID %s.", id))
	}
}

func (s *Server) listCustomers(f *form) reply {
	email := nullable(f.str("email"))
	return s.customers.list(f, func(c *customer) bool { return matches(email, c.Email) })
}

func (s *Server) listCards(f *form) reply {
	return s.listCardsOf(s.customers.named(s, f, "customer"), f)
}

func (s *Server) listCardsOf(c *customer, f *form) reply {
	kind := f.str("type")
	return s.cards.list(f, func(card *card) bool { return c != nil && card == c.card && matches(kind, card.Type) })
}

func (s *Server) attachCard(c *customer) *card {
	if c.card == nil {
		c.card = s.cards.add(s, &card{Customer: c.ID, Type: "card"})
		c.card.Details.Brand, c.card.Details.Last4 = "visa", "4242"
		s.emit("payment_method.attached", c.card)
	}
	return c.card
}

// cardFor is the card that would be charged. One that is nobody's default is not used.
func (c *customer) cardFor(sub *subscription) *card {
	if c.Settings.Card != "" || sub != nil && sub.Card != "" {
		return c.card
	}
	return nil
}

// ensureCustomer makes a customer with a chosen id, unless there is one.
func (s *Server) ensureCustomer(id string) *customer {
	c := s.customers.byID[id]
	if c == nil {
		c = s.customers.add(s, &customer{header: header{ID: id}})
		s.emit("customer.created", c)
	}
	return c
}

// AddCustomer creates a customer with no card.
func (s *Server) AddCustomer(id string) {
	defer s.lock()()
	s.ensureCustomer(id)
}

// A Card is the state of a customer's default payment method.
type Card int

// The states of a card.
const (
	NoCard Card = iota
	GoodCard
	FailingCard
)

// SetCard decides how a customer's later payments go. It creates the customer if need be.
func (s *Server) SetCard(customerID string, state Card) {
	defer s.lock()()
	s.setCard(s.ensureCustomer(customerID), state)
}

func (s *Server) setCard(c *customer, state Card) {
	s.announce("customer.updated", c, func() {
		if state != NoCard {
			s.attachCard(c).fails = state == FailingCard
			c.Settings.Card = nullable(c.card.ID)
			return
		}
		c.card, c.Settings.Card = nil, ""
		for _, sub := range c.subscriptions {
			sub.Card = ""
		}
	})
}
