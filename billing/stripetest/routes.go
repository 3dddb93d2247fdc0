package stripetest

import (
	"net/http"
)

type resources struct {
	lastID  int
	objects map[string]listed // of every kind, by id

	customers     *table[*customer]
	cards         *table[*card]
	products      *table[*product]
	prices        *table[*price]
	coupons       *table[*coupon]
	subscriptions *table[*subscription]
	schedules     *table[*schedule]
	invoices      *table[*invoice]
	invoiceItems  *table[*invoiceItem]
	intents       *table[*paymentIntent]
	charges       *table[*charge]
	refunds       *table[*refund]
	checkouts     *table[*checkout]
	portals       *table[*portal]
	events        *table[*event]
	thinEvents    []*thinEvent
}

func newResources() resources {
	return resources{
		objects:       map[string]listed{},
		customers:     newTable[*customer]("customer", "cus"),
		cards:         newTable[*card]("payment_method", "pm"),
		products:      newTable[*product]("product", "prod"),
		prices:        newTable[*price]("price", "price"),
		coupons:       newTable[*coupon]("coupon", "coupon"),
		subscriptions: newTable[*subscription]("subscription", "sub"),
		schedules:     newTable[*schedule]("subscription_schedule", "sub_sched"),
		invoices:      newTable[*invoice]("invoice", "in"),
		invoiceItems:  newTable[*invoiceItem]("invoiceitem", "ii"),
		intents:       newTable[*paymentIntent]("payment_intent", "pi"),
		charges:       newTable[*charge]("charge", "ch"),
		refunds:       newTable[*refund]("refund", "re"),
		checkouts:     newTable[*checkout]("checkout.session", "cs"),
		portals:       newTable[*portal]("billing_portal.session", "bps"),
		events:        newTable[*event]("event", "evt"),
	}
}

// An operation is an endpoint that runs under the lock, and whose answer can be expanded.
type operation func(*form) reply

// handle routes an operation that answers with the given kind of object.
func (s *Server) handle(pattern, kind string, run operation) {
	s.route(pattern, func(_ *http.Request, f *form) reply {
		paths := readExpansions(f, kind)
		defer s.lock()()
		answer := run(f)
		if answer.status != http.StatusOK || len(paths) == 0 {
			return answer
		}
		body := decode(answer.body)
		for _, path := range paths {
			body = s.expand(body, path)
		}
		return ok(body)
	})
}

// collection routes the calls that most kinds have. Those that are nil are left out.
func collection[T object](s *Server, path string, t *table[T], create, list operation, update func(T, *form) reply) {
	s.handle("GET "+path+"/{id}", t.kind, t.get(s))
	s.handle("GET "+path, "[]"+t.kind, list)
	if create != nil {
		s.handle("POST "+path, t.kind, create)
	}
	if update != nil {
		s.handle("POST "+path+"/{id}", t.kind, t.on(s, update))
	}
}

// action routes a call on one object that answers with the same kind.
func action[T object](s *Server, pattern string, t *table[T], run func(T, *form) reply) {
	s.handle(pattern, t.kind, t.on(s, run))
}

func (s *Server) routeResources() {
	s.handle("GET /v1/billing/meters/{id}", "billing.meter", s.getMeter)
	collection(s, "/v1/customers", s.customers, s.createCustomer, s.listCustomers, s.updateCustomer)
	s.handle("GET /v1/customers/{id}/payment_methods", "[]payment_method", s.customers.on(s, s.listCardsOf))
	collection(s, "/v1/payment_methods", s.cards, nil, s.listCards, nil)
	collection(s, "/v1/products", s.products, s.createProduct, s.listProducts, s.updateProduct)
	collection(s, "/v1/prices", s.prices, s.createPrice, s.listPrices, s.updatePrice)
	collection(s, "/v1/coupons", s.coupons, s.createCoupon, s.listCoupons, nil)

	collection(s, "/v1/subscriptions", s.subscriptions, s.createSubscription, s.listSubscriptions, s.updateSubscription)
	action(s, "DELETE /v1/subscriptions/{id}", s.subscriptions, s.cancelSubscription)
	action(s, "POST /v1/subscriptions/{id}/resume", s.subscriptions, s.resumeSubscription)
	s.handle("GET /v1/subscription_items", "[]subscription_item", s.listItems)
	s.handle("POST /v1/subscription_items", "subscription_item", s.createItem)
	s.handle("GET /v1/subscription_items/{id}", "subscription_item", s.onItem(getItem))
	s.handle("POST /v1/subscription_items/{id}", "subscription_item", s.onItem(s.updateItem))
	s.handle("DELETE /v1/subscription_items/{id}", "subscription_item", s.onItem(s.deleteItem))
	collection(s, "/v1/subscription_schedules", s.schedules, s.createSchedule, s.listSchedules, s.updateSchedule)
	action(s, "POST /v1/subscription_schedules/{id}/release", s.schedules, s.releaseSchedule)

	collection(s, "/v1/invoices", s.invoices, s.createInvoice, s.listInvoices, s.updateInvoice)
	action(s, "POST /v1/invoices/{id}/finalize", s.invoices, s.finalizeInvoice)
	action(s, "POST /v1/invoices/{id}/pay", s.invoices, s.payInvoice)
	action(s, "POST /v1/invoices/{id}/void", s.invoices, s.closeInvoice(void))
	action(s, "POST /v1/invoices/{id}/mark_uncollectible", s.invoices, s.closeInvoice(uncollectible))
	s.handle("GET /v1/invoices/{id}/lines", "[]line_item", s.invoices.on(s, func(in *invoice, f *form) reply { return in.Lines.list(f) }))
	s.handle("GET /v1/invoices/upcoming", "invoice", s.getUpcoming)
	s.handle("GET /v1/invoices/upcoming/lines", "[]line_item", s.listUpcomingLines)
	collection(s, "/v1/invoiceitems", s.invoiceItems, s.createInvoiceItem, s.listInvoiceItems, nil)
	action(s, "DELETE /v1/invoiceitems/{id}", s.invoiceItems, s.deleteInvoiceItem)
	s.handle("GET /v1/payment_intents/{id}", "payment_intent", s.intents.get(s))
	collection(s, "/v1/charges", s.charges, nil, s.listCharges, nil)
	collection(s, "/v1/refunds", s.refunds, s.createRefund, s.listRefunds, nil)

	collection(s, "/v1/checkout/sessions", s.checkouts, s.createCheckout, s.listCheckouts, nil)
	action(s, "POST /v1/checkout/sessions/{id}/expire", s.checkouts, s.expireCheckout)
	s.handle("GET /v1/checkout/sessions/{id}/line_items", "[]item", s.checkouts.on(s, func(c *checkout, f *form) reply { return c.lines.list(f) }))
	s.handle("POST /v1/billing_portal/sessions", s.portals.kind, s.createPortal)
	s.routePages()

	collection(s, "/v1/events", s.events, nil, s.listEvents, nil)
	s.handle("GET /v2/core/events", "", s.listThinEvents)
	s.handle("GET /v2/core/events/{id}", "", s.getThinEvent)
}
