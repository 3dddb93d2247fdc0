package stripetest

import (
	"cmp"
	"encoding/json"
	"net/http"
)

// The statuses of a subscription.
const (
	trialing          = "trialing"
	active            = "active"
	incomplete        = "incomplete"
	incompleteExpired = "incomplete_expired"
	pastDue           = "past_due"
	unpaid            = "unpaid"
	canceled          = "canceled"
	paused            = "paused"
)

const (
	firstPaymentWait = 23 * hour
	longestTrial     = 730 * days
)

type subscription struct {
	header
	collecting
	Customer          string          `json:"customer"`
	Status            string          `json:"status"`
	Currency          string          `json:"currency"`
	Description       nullable        `json:"description"`
	Items             embedded[*item] `json:"items"`
	Start             moment          `json:"start_date"`
	Anchor            moment          `json:"billing_cycle_anchor"`
	PeriodStart       moment          `json:"current_period_start"`
	PeriodEnd         moment          `json:"current_period_end"`
	TrialStart        moment          `json:"trial_start"`
	TrialEnd          moment          `json:"trial_end"`
	CancelAtPeriodEnd bool            `json:"cancel_at_period_end"`
	CancelAt          moment          `json:"cancel_at"`
	CanceledAt        moment          `json:"canceled_at"`
	EndedAt           moment          `json:"ended_at"`
	Pause             *pause          `json:"pause_collection"`
	Discount          *discount       `json:"discount"`
	Card              nullable        `json:"default_payment_method"`
	LatestInvoice     nullable        `json:"latest_invoice"`
	Schedule          nullable        `json:"schedule"`
	Cancellation      struct {
		Reason   nullable `json:"reason"`
		Comment  nullable `json:"comment"`
		Feedback nullable `json:"feedback"`
	} `json:"cancellation_details"`
	TrialSettings struct {
		End struct {
			WithoutCard string `json:"missing_payment_method"`
		} `json:"end_behavior"`
	} `json:"trial_settings"`

	customer     *customer
	creditAtEnd  bool   // for the unused time after a cancel_at
	warnedOfEnd  moment // the trial end that trial_will_end was sent for
	nextReminder moment // when a timer is set for
}

// MarshalJSON adds the list form of the one discount.
func (sub *subscription) MarshalJSON() ([]byte, error) {
	type plain subscription
	return json.Marshal(struct {
		*plain
		Discounts []string `json:"discounts"`
	}{(*plain)(sub), sub.Discount.ids()})
}

func (d *discount) ids() []string {
	if d == nil {
		return []string{}
	}
	return []string{d.ID}
}

type pause struct {
	Behavior  string `json:"behavior"`
	ResumesAt moment `json:"resumes_at"`
}

// collecting says whether an invoice is charged to a card or sent to be paid.
type collecting struct {
	Method string `json:"collection_method"`
	Days   *int64 `json:"days_until_due,omitempty"`
}

var byCard = collecting{Method: "charge_automatically"}

func (c *collecting) read(f *form) {
	c.Method = cmp.Or(f.oneOf("collection_method", byCard.Method, "send_invoice"), c.Method)
	if c.Method == byCard.Method {
		c.Days = nil
	}
	if f.has("days_until_due") {
		c.Days = new(f.atLeast("days_until_due", 0, 0))
	}
	if (c.Days == nil) != (c.Method == byCard.Method) {
		f.reject("days_until_due", "", "days_until_due is required with, and only allowed with, collection_method=send_invoice.")
	}
}

func (sub *subscription) over() bool {
	return sub.Status == canceled || sub.Status == incompleteExpired
}

func (sub *subscription) interval() interval { return sub.Items.all[0].Price.Recurring.interval }

// draft is a copy that can be changed and thrown away.
func (sub *subscription) draft() *subscription {
	next := *sub
	next.Items.all = nil
	for _, it := range sub.Items.all {
		next.Items.all = append(next.Items.all, new(*it))
	}
	return &next
}

func (s *Server) newSubscription(c *customer) *subscription {
	sub := &subscription{header: header{ID: s.newID("sub")}, collecting: byCard, Customer: c.ID, customer: c, Status: active}
	sub.Items.url = "/v1/subscription_items?subscription=" + sub.ID
	sub.TrialSettings.End.WithoutCard = "create_invoice"
	return sub
}

// readTrial reads the trial of a new subscription, whose parameters are named by param.
func (s *Server) readTrial(sub *subscription, f *form, param func(string) string) {
	end, length := param("trial_end"), param("trial_period_days")
	f.exclusive(end, length)
	sub.TrialEnd = s.readTrialEnd(f, end)
	if n := moment(f.atLeast(length, 0, 0)); n > longestTrial/days {
		f.reject(length, "", "The maximum number of trial period days is 730.")
	} else if n > 0 {
		sub.TrialEnd = s.at + n*days
	}
	sub.readTrialSettings(f, param("trial_settings"))
}

func (sub *subscription) readTrialSettings(f *form, name string) {
	choice := &sub.TrialSettings.End.WithoutCard
	*choice = cmp.Or(f.oneOf(name+"[end_behavior][missing_payment_method]", "cancel", "create_invoice", "pause"), *choice)
}

func (s *Server) readTrialEnd(f *form, name string) moment {
	end := f.momentOrNow(name, s.at)
	if end != 0 && (end < s.at || end > s.at+longestTrial) {
		f.reject(name, "", "Invalid timestamp: must be in the future, and within two years.")
	}
	return end
}

func (s *Server) createSubscription(f *form) reply {
	f.require("customer")
	sub := s.newSubscription(cmp.Or(s.customers.named(s, f, "customer"), &customer{}))
	if !f.hasUnder("items") {
		f.missing("items")
	}
	s.readItems(sub, f, "items")
	s.readTrial(sub, f, func(name string) string { return name })
	sub.readLabels(f)
	t := s.readTerms(sub, f, "")
	s.readCancellation(sub, f, "", t)
	sub.Anchor = f.moment("billing_cycle_anchor")
	configured := s.readAnchorConfig(f)
	t.backdate = s.readBackdate(sub, f)
	offer := s.readCoupon(f)
	return f.then(func() reply {
		if sub.Anchor != 0 && (sub.Anchor < s.at || sub.Anchor > sub.interval().after(max(s.at, sub.TrialEnd), 1)) {
			return invalidRequest("billing_cycle_anchor must lie between now and the next natural billing date.")
		}
		sub.Anchor = cmp.Or(sub.Anchor, configured)
		return s.start(sub, offer, t, nil)
	})
}

func (sub *subscription) readLabels(f *form) {
	sub.Metadata, sub.Description = f.metadata("metadata", sub.Metadata), f.revised("description", sub.Description)
	sub.Card = f.revised("default_payment_method", sub.Card)
	sub.customer.checkCard(f, "default_payment_method", sub.Card)
	sub.read(f)
	f.flag("off_session", false)
}

// start begins a subscription and bills its first period, with any extra lines.
func (s *Server) start(sub *subscription, offer *coupon, t terms, extra []*line) reply {
	sub.Start, sub.Anchor = s.at, cmp.Or(sub.Anchor, max(s.at, sub.TrialEnd))
	if sub.TrialEnd > s.at {
		sub.TrialStart = s.at
	} else {
		sub.TrialEnd = 0
	}
	sub.Discount = s.newDiscount(offer, sub.customer, sub.ID)
	if sub.beginPeriod(s.at, len(s.counted)); t.backdate != 0 {
		sub.backdate(t.backdate)
	}
	in := s.compose(sub.customer, sub, "subscription_create", append(extra, sub.advanceLines(t.prorates())...))
	needsCard := in.Due > 0 && sub.Method == byCard.Method
	if needsCard && t.payment != "default_incomplete" && sub.customer.cardFor(sub) == nil {
		return noCard()
	}
	if refusal, refused := t.refuses(in); refused {
		return refusal
	}
	if needsCard && sub.Status == active {
		sub.Status = incomplete
		s.when(s.at+firstPaymentWait, func() {
			if sub.Status == incomplete {
				s.close(in, void)
			}
		})
	}
	d := sub.Discount
	sub.Discount = nil
	s.subscriptions.add(s, sub)
	sub.customer.subscriptions = append(sub.customer.subscriptions, sub)
	s.setDiscount(&sub.Discount, d)
	s.issue(in)
	s.emit("customer.subscription.created", sub)
	s.billNow(in, t)
	s.remind(sub)
	return ok(sub)
}

func (s *Server) listSubscriptions(f *form) reply {
	holder, priced := s.customers.named(s, f, "customer"), s.prices.named(s, f, "price")
	status := f.oneOf("status", trialing, active, incomplete, incompleteExpired, pastDue, unpaid, canceled, paused, "all", "ended")
	return s.subscriptions.list(f, func(sub *subscription) bool {
		wanted := status == "all" || status == sub.Status || status == "" && sub.Status != canceled || status == "ended" && sub.over()
		return wanted && matches(holder, sub.customer) && (priced == nil || sub.itemWith(priced) != nil)
	})
}

func (s *Server) cancelSubscription(sub *subscription, f *form) reply {
	invoiceNow, prorate := f.flag("invoice_now", false), f.flag("prorate", false)
	next := sub.draft()
	next.readReasons(f)
	return f.then(func() reply {
		if sub.over() {
			return noSuch(http.StatusNotFound, "subscription", "id", sub.ID)
		}
		sub.Cancellation = next.Cancellation
		var lines []*line
		if prorate {
			lines = sub.prorations(sub.Items.all, s.at, credit)
		}
		if invoiceNow {
			lines = append(lines, s.usageLines(sub, sub.Items.all, s.at, true)...)
		}
		s.cancelNow(sub, "cancellation_requested", !invoiceNow && !prorate)
		if !invoiceNow {
			s.postpone(sub, lines)
		} else if in := s.compose(sub.customer, sub, "subscription_update", lines); len(in.Lines.all) > 0 {
			s.billNow(s.issue(in), terms{})
		}
		return ok(sub)
	})
}

func (sub *subscription) readReasons(f *form) {
	c := &sub.Cancellation
	c.Comment, c.Feedback = f.revised("cancellation_details[comment]", c.Comment), f.revised("cancellation_details[feedback]", c.Feedback)
}

func (s *Server) resumeSubscription(sub *subscription, f *form) reply {
	f.oneOf("billing_cycle_anchor", "now")
	t := s.readTerms(sub, f, "")
	return f.then(func() reply {
		if sub.Status != paused {
			return invalidRequest("You can only resume a subscription if it is `paused`.")
		}
		next := sub.draft()
		next.Status, t.restart = active, true
		answer := s.change(sub, next, t)
		if answer.status == http.StatusOK {
			s.emit("customer.subscription.resumed", sub)
		}
		return answer
	})
}
