package billing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// Stripe's limits, each with a margin for clocks and time on the wire.
const (
	identifierMemory = 23 * time.Hour
	oldestTimestamp  = 35*24*time.Hour - 10*time.Minute
	// summaryLag is how long after an attempt its absence from a summary counts
	// as proof. Stripe states no bound; its summaries are said to lag by minutes.
	summaryLag = time.Hour
	// lastLook closes a report before rounds stop looking at its overage.
	lastLook = lookBack - 2*24*time.Hour
)

// A blocked report needs something that trying again at once will not bring.
type blocked struct{ error }

func (b blocked) Unwrap() error { return b.error }

func isBlocked(err error) bool {
	_, is := errors.AsType[blocked](err)
	return is
}

// deliver takes a pending report one attempt further. It returns nil once the
// report has a final status.
func (r *Reporter) deliver(ctx context.Context, e *entry) error {
	report, now := &e.report.Value, r.cfg.Now().UTC()
	tooOld := now.Sub(report.Timestamp) > oldestTimestamp
	if report.Rejection != "" {
		return e.close(ctx, Rejected, report.Rejection)
	}

	if !report.UnknownSince.IsZero() && (tooOld || now.Sub(report.UnknownSince) > identifierMemory) {
		if closed, err := r.askSummary(ctx, e, now); closed || err != nil {
			return err
		}
		report.UnknownSince = time.Time{}
	}
	if tooOld {
		return e.close(ctx, Unbilled, "Stripe takes usage for 35 days, and these passed while: "+cmp.Or(report.Problem, "nothing was reported"))
	}

	surelyUnsent := report.UnknownSince.IsZero()
	if surelyUnsent { // otherwise it must go again exactly as it went
		if err := r.address(ctx, report); err != nil {
			return e.note(ctx, err)
		}
		if err := e.index(ctx); err != nil {
			return err
		}
		report.UnknownSince = now
	}
	report.Attempts++
	report.LastAttempt = now
	if err := e.save(ctx); err != nil {
		return err
	}

	err := r.stripe.sendMeterEvent(ctx, report)
	if err == nil {
		return e.close(ctx, Sent, "")
	}
	if isBlocked(err) && surelyUnsent {
		report.UnknownSince, report.Problem = time.Time{}, ""
	}
	return e.note(ctx, err)
}

// address gives a report its customer, once it is sure that Stripe has that
// customer and a meter that will count it. Stripe would answer 200 all the same.
func (r *Reporter) address(ctx context.Context, report *Report) error {
	account, err := r.cfg.Engine.Account(ctx, report.Org)
	if err != nil {
		return err
	}
	if account.StripeCustomer == "" {
		return blocked{errors.New("the org has no stripe_customer")}
	}
	if _, err := r.stripe.meterID(ctx, report.StripeMeter); err != nil && !errors.Is(err, errMetersHidden) {
		return err
	}
	if err := r.stripe.checkCustomer(ctx, account.StripeCustomer, r.cfg.Now()); err != nil {
		return err
	}
	report.Customer = account.StripeCustomer
	return notePayer(ctx, r.documents, report.Customer, report.Org)
}

// askSummary settles a report whose identifier Stripe may have forgotten, so
// that sending it again could bill twice. When it neither closes the report nor
// fails, Stripe does not have it.
func (r *Reporter) askSummary(ctx context.Context, e *entry, now time.Time) (closed bool, err error) {
	report := &e.report.Value
	if now.Sub(report.LastAttempt) < summaryLag {
		return false, e.note(ctx, blocked{errors.New("waiting until Stripe's summary shows whether an earlier attempt counted")})
	}
	others, err := sentInMinute(ctx, e.documents.Store, report)
	if err != nil {
		return false, err
	}
	summary, err := r.stripe.summaryOfMinute(ctx, report)
	switch {
	case err != nil && now.Sub(report.Timestamp) > lastLook:
		return true, e.close(ctx, Unclear, "Stripe's summary could not be read: "+err.Error())
	case err != nil:
		return false, e.note(ctx, err)
	case summary == others:
		return false, nil
	case summary == others+report.Quantity:
		return true, e.close(ctx, Sent, "")
	default:
		return true, e.close(ctx, Unclear, fmt.Sprintf(
			"Stripe has %d units in this report's minute; %d would mean that it counted, and %d that it did not",
			summary, others+report.Quantity, others))
	}
}

// note stores why a report is still pending, and returns that reason.
func (e *entry) note(ctx context.Context, problem error) error {
	if e.report.Value.Problem == problem.Error() {
		return problem
	}
	e.report.Value.Problem = problem.Error()
	if err := e.save(ctx); err != nil {
		return err
	}
	return problem
}
