package stripetest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
)

// An invoiceItem is a one-off charge or a proration. It is pending until an invoice takes it.
type invoiceItem struct {
	header
	entry
	Customer string `json:"customer"`
	Date     moment `json:"date"`
}

func (it *invoiceItem) line() *line {
	return &line{entry: it.entry, Type: "invoiceitem", InvoiceItem: it.ID, Metadata: it.Metadata}
}

// addInvoiceItem stores a line as an item, which is pending unless the line has an invoice.
func (s *Server) addInvoiceItem(c *customer, l *line) *invoiceItem {
	it := s.invoiceItems.add(s, &invoiceItem{header: header{Metadata: l.Metadata}, entry: l.entry, Customer: c.ID, Date: s.at})
	if it.Invoice == "" {
		c.pending = append(c.pending, it)
	}
	c.Currency = cmp.Or(c.Currency, nullable(it.Currency))
	s.emit("invoiceitem.created", it)
	return it
}

// postpone leaves lines for the next invoice.
func (s *Server) postpone(sub *subscription, lines []*line) {
	for _, l := range lines {
		s.addInvoiceItem(sub.customer, l)
	}
}

func (s *Server) createInvoiceItem(f *form) reply {
	f.require("customer")
	c := cmp.Or(s.customers.named(s, f, "customer"), &customer{})
	l := s.readOneOff(c, f)
	sub, in := s.subscriptions.named(s, f, "subscription"), s.invoices.named(s, f, "invoice")
	if c.checkOwns(f, sub); sub != nil {
		l.Subscription = nullable(sub.ID)
	}
	if in != nil {
		if l.Invoice = nullable(in.ID); in.Status != draft || in.customer != c {
			f.reject("invoice", "invoice_not_editable", "Invoice items can only be added to a draft invoice of the same customer.")
		}
	}
	return f.then(func() reply {
		it := s.addInvoiceItem(c, l)
		if in != nil {
			s.announce("invoice.updated", in, func() {
				in.Lines.all = append(in.Lines.all, it.line())
				in.sum()
			})
		}
		return ok(it)
	})
}

func (s *Server) readOneOff(c *customer, f *form) *line {
	for _, other := range []string{"quantity", "price", "unit_amount", "unit_amount_decimal"} {
		f.exclusive("amount", other)
	}
	f.exclusive("price", "unit_amount")
	f.exclusive("price", "unit_amount_decimal")
	l := &line{entry: entry{Period: period{s.at, s.at}, Price: s.prices.named(s, f, "price"), Quantity: f.atLeast("quantity", 0, 1)}}
	_, unit := readAmount(f, "unit_amount", "unit_amount_decimal")
	l.Currency = f.currency()
	switch {
	case l.Price != nil:
		if l.Price.Recurring != nil {
			f.reject("price", "", "The price specified is set to `type=recurring` but this field only accepts prices with `type=one_time`.")
		}
		l.setQuantity(l.Quantity)
		l.Currency = l.Price.Currency
	case unit != nil:
		l.Amount = rounded(unitAmount{Unit: unit}.times(l.Quantity))
	default:
		f.require("amount")
	}
	l.Amount = f.integer("amount", l.Amount)
	if l.Currency = cmp.Or(l.Currency, string(c.Currency)); l.Currency == "" {
		f.missing("currency")
	} else if !matches(string(c.Currency), l.Currency) {
		f.reject("currency", "", fmt.Sprintf("You cannot combine currencies on a single customer. This customer uses %s.", c.Currency))
	}
	if f.hasUnder("period") {
		f.require("period[start]", "period[end]")
		if l.Period = (period{f.moment("period[start]"), f.moment("period[end]")}); l.Period.End < l.Period.Start {
			f.reject("period[end]", "", "The end of the period must not be before its start.")
		}
	}
	l.Description, l.Metadata = f.revised("description", l.Description), f.metadata("metadata", nil)
	l.Discountable = f.flag("discountable", l.Amount >= 0)
	return l
}

func (s *Server) listInvoiceItems(f *form) reply {
	c, in, pending := s.customers.named(s, f, "customer"), s.invoices.named(s, f, "invoice"), f.oneOf("pending", "true", "false")
	return s.invoiceItems.list(f, func(it *invoiceItem) bool {
		return (c == nil || c.ID == it.Customer) && (in == nil || in.ID == string(it.Invoice)) && matches(pending, strconv.FormatBool(it.Invoice == ""))
	})
}

func (s *Server) deleteInvoiceItem(it *invoiceItem, f *form) reply {
	return f.then(func() reply {
		if in := s.invoices.byID[string(it.Invoice)]; in != nil {
			if in.Status != draft {
				return in.wrongStatus("changed")
			}
			in.Lines.all = slices.DeleteFunc(in.Lines.all, func(l *line) bool { return l.InvoiceItem == it.ID })
			in.sum()
		}
		return s.removeInvoiceItem(it)
	})
}

func (s *Server) removeInvoiceItem(it *invoiceItem) reply {
	c := s.customers.byID[it.Customer]
	c.pending = slices.DeleteFunc(c.pending, func(other *invoiceItem) bool { return other == it })
	s.emit("invoiceitem.deleted", it)
	return s.invoiceItems.remove(it)
}
