package reconcile

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
)

// ErrUnknownLine means that an org has no line with an id.
var ErrUnknownLine = errors.New("no such line")

// A Status says whether a line needs anyone's attention.
type Status string

// The statuses.
const (
	Matched  Status = "matched"
	Pending  Status = "pending" // the period is open, or its invoice is a draft
	Differs  Status = "difference"
	Resolved Status = "resolved" // finance has dealt with every difference
)

// A Line sets an org's usage of one Stripe meter in one period against the
// invoice for it.
type Line struct {
	ID          string    `json:"id" doc:"Unique within the org."`
	Org         string    `json:"org"`
	Meter       string    `json:"meter" doc:"Several, with commas, if they share the Stripe meter."`
	StripeMeter string    `json:"stripe_meter"`
	PeriodStart time.Time `json:"period_start"`
	PeriodEnd   time.Time `json:"period_end"`
	Status      Status    `json:"status" enum:"matched,pending,difference,resolved"`

	Used     int64  `json:"used" doc:"Included, credited, billable and over the cap together."`
	Included int64  `json:"included"`
	Credited int64  `json:"credited" doc:"Paid for with a grant's credits."`
	Billable int64  `json:"billable"`
	OverCap  int64  `json:"over_cap" doc:"Recorded, and not billed because the quota's cap or the org's spending cap was reached."`
	Carried  int64  `json:"carried" doc:"Billable units that a report took into this period from the one before, less those that one took out."`
	Reported int64  `json:"reported" doc:"What Stripe accepted."`
	Summary  *int64 `json:"stripe_summary" doc:"What Stripe has counted. Null without a customer or a meter there."`
	Invoiced *int64 `json:"invoiced" doc:"The invoice line's quantity. Null until there is a final one."`

	Customer       string         `json:"stripe_customer,omitempty"`
	Invoice        string         `json:"invoice,omitempty"`
	InvoiceNumber  string         `json:"invoice_number,omitempty"`
	InvoiceURL     string         `json:"invoice_url,omitempty"`
	Amount         *billing.Money `json:"amount,omitempty" doc:"The invoice line's, before discounts and tax."`
	ExpectedAmount *billing.Money `json:"expected_amount,omitempty" doc:"What the price makes of the invoiced quantity; while pending, of the billable one."`

	Unbilled       int64          `json:"unbilled" doc:"Billable units that no invoice has, and that finance has not billed or written off."`
	UnbilledAmount *billing.Money `json:"unbilled_amount,omitempty" doc:"What they would have added to the invoice."`

	Differences []LineDifference `json:"differences" nullable:"false"`
	Resolutions []Resolution     `json:"resolutions" nullable:"false"`
}

func lineID(start time.Time, stripeMeter string) string {
	return fmt.Sprintf("%d-%s", start.Unix(), stripeMeter)
}

func startOf(id string) (time.Time, bool) {
	digits, _, _ := strings.Cut(id, "-")
	second, err := strconv.ParseUint(digits, 10, 32)
	return time.Unix(int64(second), 0).UTC(), err == nil
}

// A Cause names why two figures differ.
type Cause string

// The causes that leave units unbilled.
const (
	lateUsage       Cause = "late_usage"
	notReported     Cause = "not_reported"
	rejectedReport  Cause = "rejected_report"
	lostReport      Cause = "lost_report"
	invoiceVoided   Cause = "invoice_voided"
	cancelled       Cause = "subscription_cancelled"
	priceChanged    Cause = "price_changed"
	noMeteredItem   Cause = "no_metered_item"
	unknownCustomer Cause = "unknown_customer"
)

// The other causes.
const (
	foreignEvent   Cause = "foreign_event"
	lineEdited     Cause = "line_edited"
	wrongAmount    Cause = "wrong_amount"
	invoicedTwice  Cause = "invoiced_twice"
	overReported   Cause = "over_reported"
	summaryShort   Cause = "summary_short"
	stuckDraft     Cause = "stuck_draft"
	billUnfinished Cause = "bill_unfinished"
)

// A LineDifference is one reason why a line's figures do not agree.
type LineDifference struct {
	Cause    Cause  `json:"cause"`
	Quantity int64  `json:"quantity" doc:"The units that it accounts for."`
	Detail   string `json:"detail"`
	NextStep string `json:"next_step"`

	unbilled bool // billing or writing off its units settles it
}

const billOrWriteOff = "Bill the units on the next invoice, or write them off."

var nextSteps = map[Cause]string{
	lateUsage:       billOrWriteOff,
	notReported:     "Mend what held up the report. " + billOrWriteOff,
	rejectedReport:  "Mend what Stripe objected to. " + billOrWriteOff,
	lostReport:      "Look for the cause in Stripe's meter errors. " + billOrWriteOff,
	invoiceVoided:   billOrWriteOff,
	cancelled:       "Bill the units, which makes an invoice for them, or write them off.",
	priceChanged:    billOrWriteOff,
	noMeteredItem:   "Put the metered price on the customer's subscription. " + billOrWriteOff,
	unknownCustomer: "Mend the org's stripe_customer. " + billOrWriteOff,
	foreignEvent:    "Find what else sends to this meter. Credit the customer in Stripe for what was invoiced, then accept the difference.",
	lineEdited:      "Check the invoice's history in Stripe. Bill or write off missing units; credit extra ones in Stripe, then accept the difference.",
	wrongAmount:     "Check the invoice's history in Stripe. Credit or charge the rest there if it was a mistake, then accept the difference.",
	invoicedTwice:   "Credit the second charge in Stripe, leave one subscription with this meter, then accept the difference.",
	overReported:    "Restore any events that the ledger has lost, or credit the customer in Stripe and accept the difference.",
	summaryShort:    "Check whether meter events were cancelled after the invoice, then accept the difference.",
	stuckDraft:      "Finalise or delete the draft in Stripe.",
	billUnfinished:  "Wait: it is tried again by itself.",
}
