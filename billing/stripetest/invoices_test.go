package stripetest

import (
	"fmt"
	"testing"

	"github.com/stripe/stripe-go/v76"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func TestPricesComeToTheRightAmount(t *testing.T) {
	tiers := []Tier{{UpTo: 10, Unit: "5", Flat: "100"}, {Unit: "2"}}
	for name, c := range map[string]struct {
		price   Price
		amounts map[int64]int64
	}{
		"fraction":  {Price{Amount: "0.25"}, map[int64]int64{1: 0, 2: 1, 1001: 250}},
		"package":   {Price{Amount: "50", Package: 1000}, map[int64]int64{0: 0, 1000: 50, 1001: 100}},
		"graduated": {Price{Tiers: tiers}, map[int64]int64{0: 100, 10: 150, 11: 152}},
		"volume":    {Price{Tiers: tiers, Volume: true}, map[int64]int64{0: 100, 10: 150, 11: 22}},
	} {
		s := newShop(t)
		c.price.Interval = "month"
		id := Must(s.AddPrice(c.price))(t)
		for quantity, want := range c.amounts {
			in := Must(s.api.Invoices.Upcoming(&stripe.InvoiceUpcomingParams{
				Customer: new("cus_a"), SubscriptionItems: []*itemParams{{Price: &id, Quantity: &quantity}},
			}))(t)
			Equal(t, fmt.Sprint(name, quantity), in.Total, want)
		}
	}
}

func TestTiersNeedExpandingAndLookupKeysAreUnique(t *testing.T) {
	s := newShop(t)
	product := Must(s.api.Products.New(&stripe.ProductParams{ID: new("seats"), Name: new("Seats")}))(t)
	p := &stripe.PriceParams{
		Product: &product.ID, Currency: new("usd"), LookupKey: new("basic"), BillingScheme: new("tiered"), TiersMode: new("volume"),
		Recurring: &stripe.PriceRecurringParams{Interval: new("month")},
		Tiers:     []*stripe.PriceTierParams{{UpTo: new(int64(5)), UnitAmountDecimal: new(0.5)}, {UpToInf: new(true), UnitAmount: new(int64(1))}},
	}
	Contains(t, refused(t, errorOf(s.api.Prices.New(p)), 400).Msg, "already uses that lookup key")
	p.TransferLookupKey = new(true)
	Equal(t, "tiers", len(Must(s.api.Prices.New(p))(t).Tiers), 0)
	query := &stripe.PriceListParams{LookupKeys: []*string{new("basic")}, Expand: []*string{new("data.tiers"), new("data.product")}}
	found := s.api.Prices.List(query).PriceList().Data
	Equal(t, "found", len(found), 1)
	Equal(t, "tier", *found[0].Tiers[0], stripe.PriceTier{UpTo: 5, UnitAmountDecimal: 0.5})
	Equal(t, "product", found[0].Product.Name, "Seats")
	tooDeep := &stripe.SubscriptionListParams{Expand: []*string{new("data.items.data.price.tiers")}}
	Contains(t, refused(t, s.api.Subscriptions.List(tooDeep).Err(), 400).Msg, "4 levels")
}

func TestCouponsLastAsLongAsTheySay(t *testing.T) {
	for duration, want := range map[string][]int64{"once": {2250, 3000, 3000}, "repeating": {2250, 2250, 3000}, "forever": {2250, 2250, 2250}} {
		s := newShop(t)
		offer := &stripe.CouponParams{PercentOff: new(25.0), Duration: &duration}
		if duration == "repeating" {
			offer.DurationInMonths = new(int64(2))
		}
		p := s.order("basic")
		p.Coupon = &Must(s.api.Coupons.New(offer))(t).ID
		p.Expand = expanding("latest_invoice.discounts")
		Equal(t, "percent", Must(s.api.Subscriptions.New(p))(t).LatestInvoice.Discounts[0].Coupon.PercentOff, 25)
		s.clock.Set("2026-06-02T00:00:00Z")
		var got []int64
		for _, in := range s.Invoices("") {
			got = append(got, in.Paid)
		}
		Equal(t, duration, got, want)
	}
}

func TestInvoiceItemsJoinTheNextInvoiceOnce(t *testing.T) {
	s := newShop(t)
	s.subscribe("basic")
	Must(s.api.InvoiceItems.New(&stripe.InvoiceItemParams{Customer: new("cus_a"), Amount: new(int64(70)), Metadata: map[string]string{"late": "1"}}))(t)
	s.clock.Set("2026-06-02T00:00:00Z")
	s.wantInvoices(firstBasic, "paid 3070: *1=70 basic*1=3000", firstBasic)
	Equal(t, "metadata", s.Invoices("")[1].Lines[0].Metadata["late"], "1")
}

func TestAnInvoiceByHandIsPaidAndRefunded(t *testing.T) {
	s := newShop(t)
	in := Must(s.api.Invoices.New(&stripe.InvoiceParams{Customer: new("cus_a")}))(t)
	pack := &stripe.InvoiceItemParams{Customer: new("cus_a"), Price: s.price("pack"), Quantity: new(int64(2)), Invoice: &in.ID}
	Must(s.api.InvoiceItems.New(pack))(t)
	refused(t, errorOf(s.api.Invoices.VoidInvoice(in.ID, nil)), 400)
	in = Must(s.api.Invoices.FinalizeInvoice(in.ID, nil))(t)
	Contains(t, s.visit(in.HostedInvoiceURL, ""), "10.00 USD")
	Contains(t, s.visit(in.InvoicePDF, ""), "%PDF")
	refused(t, errorOf(s.api.InvoiceItems.New(pack)), 400)
	in = Must(s.api.Invoices.Pay(in.ID, nil))(t)
	refused(t, errorOf(s.api.Invoices.Pay(in.ID, nil)), 400)
	Must(s.Refund(in.Charge.ID, 300))(t)
	refused(t, errorOf(s.api.Refunds.New(&stripe.RefundParams{Charge: &in.Charge.ID, Amount: new(int64(701))})), 400)
	Equal(t, "the rest", Must(s.api.Refunds.New(&stripe.RefundParams{PaymentIntent: &in.PaymentIntent.ID}))(t).Amount, 700)
	c := Must(s.api.Charges.Get(in.Charge.ID, &stripe.ChargeParams{Expand: expanding("refunds")}))(t)
	Equal(t, "refunded", c.Refunded && len(c.Refunds.Data) == 2, true)
}

func TestCustomersAreUpdatedAndFound(t *testing.T) {
	s := newShop(t)
	c := Must(s.api.Customers.New(&stripe.CustomerParams{Metadata: map[string]string{"org": "a", "old": "x"}}))(t)
	refused(t, errorOf(s.api.Customers.Update(c.ID, &stripe.CustomerParams{Email: new("nonsense")})), 400)
	Must(s.api.Customers.Update(c.ID, &stripe.CustomerParams{Email: new("pay@example.com"), Metadata: map[string]string{"old": ""}}))(t)
	s.SetCard(c.ID, GoodCard)
	found := s.api.Customers.List(&stripe.CustomerListParams{
		Email: new("pay@example.com"), Expand: []*string{new("data.invoice_settings.default_payment_method")},
	}).CustomerList().Data
	Equal(t, "found", len(found), 1)
	Equal(t, "metadata", found[0].Metadata, map[string]string{"org": "a"})
	Equal(t, "card", found[0].InvoiceSettings.DefaultPaymentMethod.Card.Last4, "4242")
}
