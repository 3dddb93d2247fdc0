package reconcile

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	kindResolution = "resolution"
	// largestAmount is the most minor units that Stripe takes.
	largestAmount = 99_999_999
)

// An Action is what finance does about a line.
type Action string

// The actions.
const (
	Bill     Action = "bill"      // puts the unbilled units on the next invoice
	WriteOff Action = "write_off" // gives them up
	Accept   Action = "accept"    // signs off the other differences, as they stand
)

// How far a resolution has come. Only a bill is ever anything but done.
const (
	unfinished = "pending"
	done       = "done"
	failed     = "failed"
)

// A Decision is finance's request.
type Decision struct {
	Action   Action         `json:"action" enum:"bill,write_off,accept"`
	Quantity int64          `json:"quantity,omitempty" minimum:"1" doc:"To bill or write off: the line's unbilled, as you saw it."`
	Amount   *billing.Money `json:"amount,omitempty" doc:"To bill another sum than the line's unbilled_amount."`
}

// A Resolution is a decision that was taken.
type Resolution struct {
	ID string `json:"id"`
	Decision
	Accepted string    `json:"accepted,omitempty" doc:"The differences that were signed off."`
	At       time.Time `json:"at"`
	Actor    string    `json:"actor"`
	Reason   string    `json:"reason"`

	StripeMeter string    `json:"stripe_meter"`
	PeriodStart time.Time `json:"period_start"`
	PeriodEnd   time.Time `json:"period_end"`
	UsedAt      time.Time `json:"used_at" doc:"It belongs to the line whose period holds this time."`

	Status      string    `json:"status" enum:"pending,done,failed" doc:"A failed bill leaves its units unbilled again."`
	Problem     string    `json:"problem,omitempty"`
	Customer    string    `json:"stripe_customer,omitempty"`
	InvoiceItem string    `json:"invoice_item,omitempty"`
	Invoice     string    `json:"invoice,omitempty" doc:"Set if no subscription was sure to collect it, so that one was made."`
	RetryAt     time.Time `json:"retry_at,omitzero" doc:"Set after an error inside Stripe, whose outcome shows only later."`
}

// An org's resolutions are numbered, so of two that were decided on the same
// facts only one can be stored.
func resolutionRef(org string, number int) meter.Ref {
	return meter.Ref{Scope: org, Kind: kindResolution, ID: fmt.Sprintf("%09d", number)}
}

func (r *Reconciler) resolutionsOf(ctx context.Context, org string) ([]Resolution, error) {
	return scan.Values[Resolution](ctx, r.documents.Store, meter.ListQuery{Scope: org, Kind: kindResolution})
}

// Resolve takes a decision on a line, once: a repeat gets the first resolution.
// A bill that Stripe has not confirmed is returned as pending, and goes on by itself.
func (r *Reconciler) Resolve(ctx context.Context, by meter.Origin, org, line string, d Decision) (Resolution, error) {
	if err := d.check(by); err != nil {
		return Resolution{}, err
	}
	var ref meter.Ref
	err := r.reviews.Around(ctx, org, func() (err error) {
		for err = meter.ErrOutdated; errors.Is(err, meter.ErrOutdated); {
			ref, err = r.decide(ctx, by, org, line, d)
		}
		return err
	})
	if err != nil {
		return Resolution{}, err
	}
	var deliveryErr error
	if d.Action == Bill {
		deliveryErr = r.reviews.Do(ctx, org, r.deliverBills)
	}
	stored, err := meter.Load[Resolution](context.WithoutCancel(ctx), r.documents.Store, ref)
	if stored.Value.Status == failed {
		return stored.Value, &billing.ConflictError{Code: "stripe_refused", Reason: "The units are still unbilled: " + stored.Value.Problem}
	}
	if stored.Value.Status == unfinished && deliveryErr != nil {
		stored.Value.Problem = deliveryErr.Error()
	}
	return stored.Value, err
}

func (d Decision) check(by meter.Origin) error {
	switch {
	case !slices.Contains([]Action{Bill, WriteOff, Accept}, d.Action):
		return &meter.FieldError{Field: "action", Reason: "use bill, write_off or accept"}
	case (d.Quantity > 0) == (d.Action == Accept):
		return &meter.FieldError{Field: "quantity", Reason: "give the line's unbilled units to bill or write them off, and none to accept"}
	case d.Amount != nil && d.Action != Bill:
		return &meter.FieldError{Field: "amount", Reason: "it goes only with bill"}
	case strings.TrimSpace(by.Reason) == "" && d.Action != Bill:
		return &meter.FieldError{Field: "reason", Reason: "say why, for the audit log"}
	case d.Amount != nil:
		_, err := minorUnits(*d.Amount)
		return err
	}
	return nil
}

func minorUnits(m billing.Money) (int64, error) {
	if len(m.Currency) != 3 {
		return 0, &meter.FieldError{Field: "amount.currency", Reason: "use a code of three letters, such as usd"}
	}
	places := billing.DecimalPlaces(m.Currency)
	if len(m.Amount) < 32 && !strings.ContainsAny(m.Amount, "eE") { // an exponent can be any size
		amount, err := decimal.NewFromString(m.Amount)
		if amount = amount.Shift(places); err == nil && amount.IsInteger() && amount.IsPositive() && amount.LessThanOrEqual(decimal.NewFromInt(largestAmount)) {
			return amount.IntPart(), nil
		}
	}
	return 0, &meter.FieldError{Field: "amount.amount", Reason: fmt.Sprintf("use a decimal from %s to %s, with at most %d places",
		money(1, m.Currency).Amount, money(largestAmount, m.Currency).Amount, places)}
}

func (r *Reconciler) decide(ctx context.Context, by meter.Origin, org, line string, d Decision) (meter.Ref, error) {
	s, p, err := r.find(ctx, org, line)
	if err == nil && d.Action == Bill && p.unreported > 0 {
		// Until they are in a report, later usage can carry them onto an invoice.
		reportErr := r.cfg.Reporter.ReportOrg(ctx, org)
		if s, p, err = r.find(ctx, org, line); err == nil && p.unreported > 0 {
			err = cmp.Or(reportErr, conflict("overage_not_reported", "More usage came meanwhile; reconcile again."))
		}
	}
	if err != nil {
		return meter.Ref{}, err
	}
	if earlier := p.repeatOf(d); earlier != "" {
		return resolutionRef(org, slices.IndexFunc(s.resolutions, func(r Resolution) bool { return r.ID == earlier })), nil
	}
	resolution, err := s.resolve(p, d)
	if err != nil {
		return meter.Ref{}, err
	}
	resolution.At, resolution.Actor, resolution.Reason = s.now.UTC(), by.Actor, by.Reason
	stored := meter.Versioned[Resolution]{Ref: resolutionRef(org, len(s.resolutions)), Value: resolution}
	return stored.Ref, r.cfg.Engine.Record(ctx, by, "overage."+string(d.Action), stored.Next(), resolution.change("", resolution.String()))
}

// repeatOf is the id of the resolution that has already done what d asks.
func (p *period) repeatOf(d Decision) string {
	for _, r := range slices.Backward(p.Resolutions) {
		same := r.Action == d.Action && r.Quantity == d.Quantity && r.Status != failed
		if same && d.Action == Accept && r.Accepted == p.toAccept() {
			return r.ID
		}
		if same && d.Action != Accept && p.Unbilled != d.Quantity && (d.Amount == nil || *canonical(*d.Amount) == *r.Amount) {
			return r.ID
		}
	}
	return ""
}

func canonical(checked billing.Money) *billing.Money {
	minor, _ := minorUnits(checked)
	return money(minor, checked.Currency)
}

func conflict(code, reason string) error { return &billing.ConflictError{Code: code, Reason: reason} }

func (s *statement) resolve(p *period, d Decision) (Resolution, error) {
	r := Resolution{
		ID: "res_" + strings.ToLower(rand.Text()[:16]), Decision: d, Status: done,
		StripeMeter: p.StripeMeter, PeriodStart: p.PeriodStart, PeriodEnd: p.PeriodEnd, UsedAt: cmp.Or(p.lastDue, p.PeriodStart),
	}
	if r.Amount = p.UnbilledAmount; d.Amount != nil {
		r.Amount = canonical(*d.Amount)
	}
	switch {
	case p.Status == Pending:
		return r, conflict("period_open", "The period's invoice is not final, so nothing is unbilled yet.")
	case d.Action == Accept && p.Unbilled > 0:
		return r, conflict("units_unbilled", fmt.Sprintf("Bill or write off the line's %d unbilled units first.", p.Unbilled))
	case d.Action == Accept && p.toAccept() == "":
		return r, conflict("nothing_to_accept", "The line has no difference left.")
	case d.Action == Accept:
		r.Accepted = p.toAccept()
	case d.Quantity != p.Unbilled:
		return r, conflict("unbilled_changed", fmt.Sprintf("The line has %d unbilled units, not %d; reconcile again.", p.Unbilled, d.Quantity))
	case d.Action == WriteOff:
	case !s.known:
		return r, conflict("unknown_customer", "There is no Stripe customer to bill; mend the org's stripe_customer.")
	case r.Amount == nil:
		return r, &meter.FieldError{Field: "amount", Reason: "the price of these units is not known, so give the sum to bill"}
	case !decimal.RequireFromString(r.Amount.Amount).IsZero(): // else the invoice has the package or tier that they fit in
		if _, err := minorUnits(*r.Amount); err != nil {
			return r, err
		}
		r.Status, r.Customer = unfinished, s.account.StripeCustomer
	}
	return r, nil
}

// String is how the audit log shows it.
func (r Resolution) String() string {
	text := fmt.Sprintf("%s %d units", r.Action, r.Quantity)
	if r.Action == Accept {
		text = "accept " + r.Accepted
	}
	if r.Amount != nil {
		text += fmt.Sprintf(" (%s %s)", r.Amount.Amount, r.Amount.Currency)
	}
	return fmt.Sprintf("%s of %s from %s", text, r.StripeMeter, r.PeriodStart.Format(time.RFC3339))
}

func (r Resolution) change(from, to string) meter.Difference {
	return meter.Difference{Field: "resolutions." + r.ID, From: from, To: to}
}
