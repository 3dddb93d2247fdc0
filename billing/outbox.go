package billing

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
)

// The kinds of document that this package keeps.
const (
	kindPayer      = "payer" // a Stripe customer to the orgs reported under it
	kindLock       = "lock"
	kindIdentifier = "report_identifier" // to the report, since Stripe's errors give no more
	kindMeterError = "meter_error"
)

// ReportKind is the kind of the documents that hold a [Report].
const ReportKind = "report"

const identifierPrefix = "tollgate_"

// A Status says what became of a report.
type Status string

// A report is pending until it is one of the others. From then on only Stripe's
// word can change it, to rejected.
const (
	Pending Status = "pending"
	Sent    Status = "sent"
	// Unbilled means that Stripe does not have it, and it is now too old to send.
	Unbilled Status = "unbilled"
	// Unclear means that Stripe may or may not have it, and its summary fits
	// neither. It is not sent again; a person has to look.
	Unclear Status = "unclear"
	// Rejected means that Stripe took it, and said later that it had dropped it.
	Rejected Status = "rejected"
)

// A Report is some units of overage on their way to Stripe as one meter event.
// Its identifier, quantity and timestamp never change.
type Report struct {
	Identifier  string    `json:"identifier"`
	Org         string    `json:"org"`
	Meter       string    `json:"meter"`
	StripeMeter string    `json:"stripe_meter"`
	Quantity    int64     `json:"quantity"`
	Timestamp   time.Time `json:"timestamp" doc:"When the last of these units was used."`
	WindowStart time.Time `json:"window_start"`

	Status      Status    `json:"status" enum:"pending,sent,unbilled,unclear,rejected"`
	Problem     string    `json:"problem,omitempty" doc:"Why it has not been sent."`
	Rejection   string    `json:"rejection,omitempty" doc:"What Stripe said when it dropped it."`
	Customer    string    `json:"stripe_customer,omitempty"`
	Attempts    int       `json:"attempts"`
	LastAttempt time.Time `json:"last_attempt_at,omitzero"`
	// UnknownSince is stored before an attempt and cleared only by a sure
	// answer, so it survives a crash in between.
	UnknownSince time.Time `json:"unknown_since,omitzero" doc:"The first attempt that Stripe may have counted."`
}

// progress is how much of an overage the outbox has taken on.
type progress struct {
	Reported int64  `json:"reported"`       // the sum of its reports
	Open     string `json:"open,omitempty"` // the id of the one that is pending
}

// readReported gives the sum of the reports of some overages, and of those that share a cap with them.
func readReported(ctx context.Context, store meter.Store, overages []overage) (map[overageKey]int64, error) {
	reported := map[overageKey]int64{}
	for _, o := range overages {
		reported[o.overageKey] = 0
		for _, other := range o.sameCap {
			reported[other.overageKey] = 0
		}
	}
	for keys := range slices.Chunk(slices.Collect(maps.Keys(reported)), scan.PageSize) {
		refs := make([]meter.Ref, len(keys))
		for i, key := range keys {
			refs[i] = key.ref()
		}
		docs, err := store.Get(ctx, refs...)
		if err != nil {
			return nil, err
		}
		for i, key := range keys {
			p, err := meter.Decode[progress](docs[i])
			if err != nil {
				return nil, err
			}
			reported[key] = p.Value.Reported
		}
	}
	return reported, nil
}

// An entry is an overage's place in the outbox.
type entry struct {
	documents  meter.Documents
	progress   meter.Versioned[progress]
	report     meter.Versioned[Report]
	unreported int64 // units that the report does not have
	isNew      bool  // the report has only just been written
}

// reportID sorts an org's reports by their timestamps.
func reportID(timestamp time.Time, identifier string) string {
	return fmt.Sprintf("%012d-%s", timestamp.Unix(), identifier)
}

// openEntry returns the overage's pending report, after writing a new one if
// units are still to be reported. It returns nil when there is nothing to send.
func openEntry(ctx context.Context, documents meter.Documents, o overage) (*entry, error) {
	e := &entry{documents: documents}
	var err error
	if e.progress, err = meter.Load[progress](ctx, documents.Store, o.ref()); err != nil {
		return nil, err
	}
	p := &e.progress.Value
	reported, err := readReported(ctx, documents.Store, o.sameCap)
	if err != nil {
		return nil, err
	}
	reported[o.overageKey] = p.Reported
	if e.unreported = o.unreported(reported); p.Open != "" {
		e.report, err = meter.Load[Report](ctx, documents.Store, meter.Ref{Scope: o.org, Kind: ReportKind, ID: p.Open})
		if err == nil && e.report.Value.Status != Pending {
			err = meter.ErrConflict // another node closed it between the two reads
		}
		return e, err
	}
	if e.unreported <= 0 {
		return nil, nil
	}

	// The identifier names the report's first unit. Were the outbox ever lost,
	// Stripe would know the same units when they came again.
	sum := sha256.Sum256(fmt.Appendf(nil, "%s/%s/%d", o.org, o.id(), p.Reported))
	r := Report{
		Identifier: fmt.Sprintf("%s%x", identifierPrefix, sum[:16]), Org: o.org, Meter: o.meter, StripeMeter: o.stripeMeter,
		Quantity: e.unreported, Timestamp: time.Unix(o.last, 0).UTC(), WindowStart: time.Unix(o.windowStart, 0).UTC(),
		Status: Pending,
	}
	p.Reported, p.Open, e.unreported = p.Reported+r.Quantity, reportID(r.Timestamp, r.Identifier), 0
	e.report = meter.Versioned[Report]{Ref: meter.Ref{Scope: o.org, Kind: ReportKind, ID: p.Open}, Value: r}
	e.isNew = true
	return e, documents.Save(ctx, e.progress.Next(), e.report.Next())
}

func (e *entry) save(ctx context.Context) error { return e.documents.Save(ctx, e.report.Next()) }

func identifierRef(identifier string) meter.Ref {
	return meter.Ref{Kind: kindIdentifier, ID: identifier}
}

// index lets the report be found by its identifier.
func (e *entry) index(ctx context.Context) error {
	place := meter.Versioned[meter.Ref]{Ref: identifierRef(e.report.Value.Identifier), Value: e.report.Ref}
	if err := e.documents.Save(ctx, place.Next()); !errors.Is(err, meter.ErrConflict) {
		return err
	}
	return nil
}

// close gives the report its final status and frees the overage for the next.
func (e *entry) close(ctx context.Context, status Status, problem string) error {
	r := &e.report.Value
	r.Status, r.Problem, e.progress.Value.Open = status, problem, ""
	if status != Unclear {
		r.UnknownSince = time.Time{}
	}
	return e.documents.Save(ctx, e.progress.Next(), e.report.Next())
}

// Reports returns a page of an org's reports, newest first.
func Reports(ctx context.Context, store meter.Store, org, cursor string, limit int) (reports []Report, next string, err error) {
	return meter.Page[Report](ctx, store, meter.ListQuery{Scope: org, Kind: ReportKind, After: cursor, Descending: true, Limit: limit})
}

// notePayer comes before a customer's first report for an org, so that a
// summary of that customer can be set against all that it covers.
func notePayer(ctx context.Context, documents meter.Documents, customer, org string) error {
	orgs, err := meter.Load[[]string](ctx, documents.Store, meter.Ref{Kind: kindPayer, ID: customer})
	if err != nil || slices.Contains(orgs.Value, org) {
		return err
	}
	orgs.Value = append(orgs.Value, org)
	return documents.Save(ctx, orgs.Next())
}

// sentInMinute adds up the sent reports that Stripe's summary of r's minute covers.
func sentInMinute(ctx context.Context, store meter.Store, r *Report) (total int64, err error) {
	orgs, err := meter.Load[[]string](ctx, store, meter.Ref{Kind: kindPayer, ID: r.Customer})
	if err != nil {
		return 0, err
	}
	minute := r.Timestamp.Truncate(time.Minute)
	for _, org := range orgs.Value {
		for stored, err := range scan.Documents[Report](ctx, store, reportsFrom(org, minute)) {
			if err != nil {
				return 0, err
			}
			other := stored.Value
			if !other.Timestamp.Before(minute.Add(time.Minute)) {
				break
			}
			if other.Status == Sent && other.Customer == r.Customer && other.StripeMeter == r.StripeMeter {
				total += other.Quantity
			}
		}
	}
	return total, nil
}

// reportsFrom selects an org's reports from a time on, oldest first.
func reportsFrom(org string, since time.Time) meter.ListQuery {
	return meter.ListQuery{Scope: org, Kind: ReportKind, After: fmt.Sprintf("%012d", max(0, since.Unix()))}
}
