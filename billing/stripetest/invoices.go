package stripetest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"
)

// The statuses of an invoice.
const (
	draft         = "draft"
	open          = "open"
	paid          = "paid"
	void          = "void"
	uncollectible = "uncollectible"
)

// finalizationDelay is how long a cycle's invoice stays a draft, and still takes in usage.
const finalizationDelay = time.Hour

type invoice struct {
	header
	collecting
	Customer        string           `json:"customer"`
	CustomerEmail   nullable         `json:"customer_email"`
	Subscription    nullable         `json:"subscription"`
	Status          string           `json:"status"`
	Reason          string           `json:"billing_reason"`
	Number          nullable         `json:"number"`
	Description     nullable         `json:"description"`
	Currency        string           `json:"currency"`
	Lines           embedded[*line]  `json:"lines"`
	PeriodStart     moment           `json:"period_start"`
	PeriodEnd       moment           `json:"period_end"`
	Discount        *discount        `json:"discount"`
	DiscountIDs     []string         `json:"discounts"`
	Discounts       []discountAmount `json:"total_discount_amounts"`
	Subtotal        int64            `json:"subtotal"`
	Total           int64            `json:"total"`
	StartingBalance int64            `json:"starting_balance"`
	EndingBalance   *int64           `json:"ending_balance"`
	Due             int64            `json:"amount_due"`
	AmountPaid      int64            `json:"amount_paid"`
	Remaining       int64            `json:"amount_remaining"`
	Paid            bool             `json:"paid"`
	PaidOutOfBand   bool             `json:"paid_out_of_band"`
	AutoAdvance     bool             `json:"auto_advance"`
	Attempted       bool             `json:"attempted"`
	Attempts        int              `json:"attempt_count"`
	NextAttempt     moment           `json:"next_payment_attempt"`
	DueDate         moment           `json:"due_date"`
	Charge          nullable         `json:"charge"`
	Intent          nullable         `json:"payment_intent"`
	Page            nullable         `json:"hosted_invoice_url"`
	PDF             nullable         `json:"invoice_pdf"`
	ProrationDate   moment           `json:"subscription_proration_date,omitempty"`
	Details         struct {
		Metadata metadata `json:"metadata"`
	} `json:"subscription_details"`
	Transitions struct {
		Finalized     moment `json:"finalized_at"`
		Paid          moment `json:"paid_at"`
		Voided        moment `json:"voided_at"`
		Uncollectible moment `json:"marked_uncollectible_at"`
	} `json:"status_transitions"`

	customer     *customer
	subscription *subscription
	pause        *pause // of its subscription, when it was made
}

// compose drafts an invoice of the given lines and the pending items that belong on it. It stores nothing.
func (s *Server) compose(c *customer, sub *subscription, reason string, lines []*line) *invoice {
	in := s.blankInvoice(c, sub, reason)
	in.takePending()
	in.Lines.all = append(in.Lines.all, lines...)
	in.sum()
	return in
}

func (s *Server) blankInvoice(c *customer, sub *subscription, reason string) *invoice {
	in := &invoice{
		header: header{Object: "invoice", Live: s.live, Created: s.at}, collecting: byCard,
		Customer: c.ID, CustomerEmail: c.Email, Status: draft, Reason: reason, Currency: cmp.Or(string(c.Currency), "usd"),
		PeriodStart: s.at, PeriodEnd: s.at, Discount: c.Discount, AutoAdvance: true, customer: c, subscription: sub,
	}
	if sub != nil {
		in.Subscription, in.Currency, in.collecting, in.pause = nullable(sub.ID), sub.Currency, sub.collecting, sub.Pause
		in.Discount, in.Details.Metadata = cmp.Or(sub.Discount, c.Discount), sub.Metadata
	}
	return in
}

func (in *invoice) takePending() {
	for _, it := range in.customer.pending {
		if it.Currency == in.Currency && (in.Subscription == "" || matches(it.Subscription, in.Subscription)) {
			in.Lines.all = append(in.Lines.all, it.line())
		}
	}
}

// sum works out the totals, and shares the discount among the lines.
func (in *invoice) sum() {
	var discountable, off int64
	in.Subtotal, in.Discounts, in.DiscountIDs = 0, []discountAmount{}, in.Discount.ids()
	for _, l := range in.Lines.all {
		if in.Subtotal += l.Amount; l.Discountable && l.Amount > 0 {
			discountable += l.Amount
		}
	}
	if in.Discount != nil {
		off = in.Discount.Coupon.off(discountable)
		in.Discounts = append(in.Discounts, discountAmount{off, in.Discount.ID})
	}
	if in.Total = in.Subtotal - off; in.Status == draft {
		in.StartingBalance = in.customer.Balance
	}
	in.Due = max(0, in.Total+in.StartingBalance)
	in.Remaining = in.Due - in.AmountPaid
	for i, l := range in.Lines.all {
		l.Object, l.Live, l.Invoice, l.Discounts = "line_item", in.Live, nullable(in.ID), []discountAmount{}
		l.ID = fmt.Sprintf("il_%s_%d", strings.TrimPrefix(cmp.Or(in.ID, "tmp"), "in_"), i+1)
		if in.Discount != nil && l.Discountable && l.Amount > 0 {
			part := share(decimal.NewFromInt(off), l.Amount, discountable)
			off, discountable = off-part, discountable-l.Amount
			l.Discounts = append(l.Discounts, discountAmount{part, in.Discount.ID})
		}
	}
}

// issue stores a draft, and uses up the pending items and any one-time discount on it.
func (s *Server) issue(in *invoice) *invoice {
	c := in.customer
	s.invoices.add(s, in)
	c.invoices, c.Currency = append(c.invoices, in), cmp.Or(c.Currency, nullable(in.Currency))
	in.Lines.url = "/v1/invoices/" + in.ID + "/lines"
	for _, l := range in.Lines.all {
		if l.Type == "invoiceitem" && l.InvoiceItem == "" {
			l.InvoiceItem = s.addInvoiceItem(c, l).ID
		}
		if it := s.invoiceItems.byID[l.InvoiceItem]; it != nil {
			it.Invoice = nullable(in.ID)
		}
	}
	c.pending = slices.DeleteFunc(c.pending, func(it *invoiceItem) bool { return it.Invoice != "" })
	in.sum()
	if in.subscription != nil {
		in.subscription.LatestInvoice = nullable(in.ID)
	}
	if d := in.Discount; d != nil && d.Coupon.Duration == "once" && in.Subtotal > 0 {
		s.endDiscount(d)
	}
	s.emit("invoice.created", in)
	return in
}

func (s *Server) issueForCycle(sub *subscription, ended period, lines []*line) {
	in := s.compose(sub.customer, sub, "subscription_cycle", lines)
	if len(in.Lines.all) == 0 {
		return
	}
	in.PeriodStart, in.PeriodEnd = ended.Start, ended.End
	in.AutoAdvance = sub.Status != unpaid && (in.pause == nil || in.pause.Behavior != "keep_as_draft")
	s.advanceLater(in)
	s.issue(in)
}

func (s *Server) advanceLater(in *invoice) {
	if !in.AutoAdvance {
		return
	}
	in.NextAttempt = s.at + moment(finalizationDelay/time.Second)
	s.when(in.NextAttempt, func() {
		if in.AutoAdvance && in.Attempts == 0 && (in.Status == draft || in.Status == open) {
			s.billNow(in, terms{})
		}
	})
}

// billNow finalises an invoice and collects it, as far as its subscription's pause allows.
func (s *Server) billNow(in *invoice, t terms) {
	if in.pause != nil && in.pause.Behavior == "keep_as_draft" {
		in.AutoAdvance = false
		return
	}
	if in.Status == draft {
		s.finalize(in)
	}
	switch {
	case in.Status != open:
	case in.pause != nil && in.pause.Behavior == void:
		s.close(in, void)
	case in.pause != nil && in.pause.Behavior == "mark_uncollectible":
		s.close(in, uncollectible)
	case in.Method != byCard.Method:
	case t.payment == "default_incomplete":
		s.fallBehind(in.subscription, pastDue)
	default:
		s.collect(in)
	}
}

// finalize fixes an invoice: usage that arrives after this is never billed.
func (s *Server) finalize(in *invoice) {
	for _, l := range in.Lines.all {
		if l.recount != nil {
			l.recount()
		}
	}
	in.sum()
	in.customer.Balance = min(0, in.Total+in.StartingBalance)
	in.Status, in.Transitions.Finalized, in.EndingBalance, in.NextAttempt = open, s.at, new(in.customer.Balance), 0
	in.Number = nullable(fmt.Sprintf("%s-%04d", strings.ToUpper(strings.TrimPrefix(in.Customer, "cus_")), slices.Index(in.customer.invoices, in)+1))
	in.Page = s.pageURL("invoices", in.ID)
	in.PDF = in.Page + "/pdf"
	if in.Due > 0 {
		in.Intent = nullable(s.newIntent(in.customer, in.Due, in.Currency, in.ID).ID)
	}
	if in.Days != nil {
		in.DueDate = s.at + moment(*in.Days)*days
		s.when(in.DueDate, func() {
			if in.Status == open {
				s.fallBehind(in.subscription, pastDue)
			}
		})
	}
	s.emit("invoice.finalized", in)
	if in.Due == 0 {
		s.settle(in)
	}
}
