package reconcile

import (
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/billing/internal/eventpage"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A LineEvent is one use behind a line, and what paid for it.
type LineEvent struct {
	ID        string    `json:"id"`
	Time      time.Time `json:"time"`
	Meter     string    `json:"meter"`
	Route     string    `json:"route"`
	Key       string    `json:"key" doc:"The key's id."`
	RequestID string    `json:"request_id" doc:"The X-Request-Id, or the idempotency key."`
	Quantity  int64     `json:"quantity"`
	Included  int64     `json:"included"`
	Credited  int64     `json:"credited"`
	Billable  int64     `json:"billable" doc:"All of the quantity, none, or the part that was past the allowance."`
	OverCap   int64     `json:"over_cap" doc:"The part that a cap kept from being billed."`
}

// Events returns a page of the events behind a line, oldest first. Under one set
// of terms the earliest are included, and then credited, billable and over the cap.
// A page can be short, or empty, before the last.
func (r *Reconciler) Events(ctx context.Context, org, line, cursor string, limit int) (events []LineEvent, next string, err error) {
	at, err := eventpage.Parse(cursor)
	if err != nil {
		return nil, "", err
	}
	s, p, err := r.find(ctx, org, line)
	if err != nil {
		return nil, "", err
	}
	q := rollup.EventQuery{Org: org, From: p.usageStart, To: p.usageEnd, Cursor: at.After, Limit: limit}
	if meters := s.meters[p.StripeMeter]; len(meters) == 1 {
		q.Meter = meters[0]
	}
	if err := r.checkKept(ctx, q); err != nil {
		return nil, "", err
	}
	rows, after, err := r.cfg.Ledger.Events(ctx, q)
	for _, row := range rows {
		key := eventpage.TallyKey{Meter: row.Meter, Terms: row.TermsID}
		if part, ok := p.shares[key]; ok {
			paid := part.place(at.Before(key), row.Quantity)
			at.Pass(key, row.Quantity)
			events = append(events, LineEvent{
				ID: row.ID(), Time: row.Time, Meter: row.Meter, Route: row.Route, Key: row.Key, RequestID: row.Request, Quantity: row.Quantity,
				Included: paid.Included, Credited: paid.Credited, Billable: paid.Billable, OverCap: paid.OverCap,
			})
		}
	}
	if err != nil || after == "" {
		return events, "", err
	}
	return events, at.Next(rows[len(rows)-1].Place(), func(key eventpage.TallyKey) int64 { return p.shares[key].last }), nil
}

// place says what paid for an event. One that is newer than the share goes with the share's last units.
func (s share) place(before, quantity int64) meter.Placement {
	latest := &s.Included
	for _, part := range []*int64{&s.Credited, &s.Billable, &s.OverCap} {
		if *part > 0 {
			latest = part
		}
	}
	*latest += before + quantity
	paid, _ := meter.PlaceEvent(&meter.Placed{Placement: s.Placement, Credits: []meter.Credit{{Units: s.Credited}}}, before, quantity)
	return paid
}

// checkKept refuses a listing whose first events retention has dropped, since the
// rest would be marked wrongly.
func (r *Reconciler) checkKept(ctx context.Context, q rollup.EventQuery) error {
	_, err := rollup.Usage(ctx, r.cfg.Ledger, rollup.UsageQuery{Org: q.Org, Range: rollup.Range{From: q.From, To: q.From.Add(time.Second)}})
	if _, dropped := errors.AsType[*rollup.QueryError](err); dropped {
		return &billing.ConflictError{Code: "events_dropped", Reason: "The period was settled, and its raw events are past --keep-events."}
	}
	return err
}
