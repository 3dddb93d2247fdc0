package stripetest

import (
	"cmp"
	"maps"
	"time"
)

// A Subscription is a copy of one at some moment. Times that are not set are zero.
type Subscription struct {
	ID, Customer, Status        string
	Items                       []Item
	PeriodStart, PeriodEnd      time.Time
	TrialEnd, CancelAt, EndedAt time.Time
	CancelAtPeriodEnd           bool
	CollectionPaused            bool
	Schedule, LatestInvoice     string
	Metadata                    map[string]string
}

// An Item is one price on a subscription. A metered one has Quantity zero.
type Item struct {
	ID, Price, LookupKey string
	Quantity             int64
}

// An Invoice is a copy of one at some moment. Amounts are in minor units.
type Invoice struct {
	ID, Customer, Subscription       string
	Status, Reason, Currency, Charge string
	Created, Finalized               time.Time
	Subtotal, Total, Due, Paid       int64
	Attempts                         int
	Lines                            []Line
}

// A Line is one charge on an invoice.
type Line struct {
	ID, Price, LookupKey, Description string
	Meter                             string // the event name, on a line of usage
	Start, End                        time.Time
	Quantity, Amount                  int64
	Proration                         bool
	Metadata                          map[string]string
}

// Subscriptions lists a customer's subscriptions, or everyone's for "", oldest first and ended ones too.
func (s *Server) Subscriptions(customerID string) []Subscription {
	defer s.lock()()
	var views []Subscription
	for _, sub := range s.subscriptions.all {
		if !matches(customerID, sub.Customer) {
			continue
		}
		view := Subscription{
			ID: sub.ID, Customer: sub.Customer, Status: sub.Status, PeriodStart: sub.PeriodStart.time(), PeriodEnd: sub.PeriodEnd.time(),
			TrialEnd: sub.TrialEnd.time(), CancelAt: sub.CancelAt.time(), EndedAt: sub.EndedAt.time(),
			CancelAtPeriodEnd: sub.CancelAtPeriodEnd, CollectionPaused: sub.Pause != nil,
			Schedule: string(sub.Schedule), LatestInvoice: string(sub.LatestInvoice), Metadata: maps.Clone(sub.Metadata),
		}
		for _, it := range sub.Items.all {
			view.Items = append(view.Items, Item{it.ID, it.Price.ID, string(it.Price.LookupKey), it.quantity()})
		}
		views = append(views, view)
	}
	return views
}

// Invoices lists a customer's invoices, or everyone's for "", oldest first.
func (s *Server) Invoices(customerID string) []Invoice {
	defer s.lock()()
	var views []Invoice
	for _, in := range s.invoices.all {
		if !matches(customerID, in.Customer) {
			continue
		}
		view := Invoice{
			ID: in.ID, Customer: in.Customer, Subscription: string(in.Subscription), Status: in.Status, Reason: in.Reason,
			Currency: in.Currency, Charge: string(in.Charge), Created: in.Created.time(), Finalized: in.Transitions.Finalized.time(),
			Subtotal: in.Subtotal, Total: in.Total, Due: in.Due, Paid: in.AmountPaid, Attempts: in.Attempts,
		}
		for _, l := range in.Lines.all {
			p := cmp.Or(l.Price, &price{})
			view.Lines = append(view.Lines, Line{
				ID: l.ID, Price: p.ID, LookupKey: string(p.LookupKey), Description: string(l.Description), Meter: p.eventName,
				Start: l.Period.Start.time(), End: l.Period.End.time(), Quantity: l.Quantity, Amount: l.Amount,
				Proration: l.Proration, Metadata: maps.Clone(l.Metadata),
			})
		}
		views = append(views, view)
	}
	return views
}
