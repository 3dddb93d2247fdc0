package reconcile

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing"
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
}

// A place is how far a listing has come.
type place struct {
	Cursor string `json:"c"`
	// Spent is what the pages so far have given out of each allowance whose
	// events go on.
	Spent []spent `json:"s,omitempty"`
}

type spent struct {
	Meter string `json:"m"`
	Terms int64  `json:"t"`
	Units int64  `json:"u"`
}

// Events returns a page of the events behind a line, oldest first. The earliest
// events under a set of terms are the included ones. A page can be short, or
// empty, before the last.
func (r *Reconciler) Events(ctx context.Context, org, line, cursor string, limit int) (events []LineEvent, next string, err error) {
	var at place
	if text, err := base64.RawURLEncoding.DecodeString(cursor); cursor != "" && (err != nil || json.Unmarshal(text, &at) != nil) {
		return nil, "", &rollup.QueryError{Field: "cursor", Reason: "is not one that an earlier page gave"}
	}
	s, p, err := r.find(ctx, org, line)
	if err != nil {
		return nil, "", err
	}
	q := rollup.EventQuery{Org: org, From: p.usageStart, To: p.usageEnd, Cursor: at.Cursor, Limit: limit}
	if meters := s.meters[p.StripeMeter]; len(meters) == 1 {
		q.Meter = meters[0]
	}
	if err := r.checkKept(ctx, q); err != nil {
		return nil, "", err
	}
	rows, after, err := r.cfg.Ledger.Events(ctx, q)
	for _, row := range rows {
		if part, ok := p.shares[useKey{row.Meter, row.TermsID}]; ok {
			events = append(events, at.mark(row, part))
		}
	}
	if err != nil || after == "" {
		return events, "", err
	}
	at.Cursor, at.Spent = after, slices.DeleteFunc(at.Spent, func(u spent) bool {
		return p.shares[useKey{u.Meter, u.Terms}].last.Unix() < rows[len(rows)-1].Time.Unix()
	})
	text, err := json.Marshal(at)
	return events, base64.RawURLEncoding.EncodeToString(text), err
}

func (at *place) mark(row rollup.EventRow, part share) LineEvent {
	e := LineEvent{ID: row.ID(), Time: row.Time, Meter: row.Meter, Route: row.Route, Key: row.Key, RequestID: row.Request, Quantity: row.Quantity}
	if credited(row.Terms) {
		e.Credited = row.Quantity
		return e
	}
	i := slices.IndexFunc(at.Spent, func(u spent) bool { return u.Meter == row.Meter && u.Terms == row.TermsID })
	if i < 0 {
		i, at.Spent = len(at.Spent), append(at.Spent, spent{Meter: row.Meter, Terms: row.TermsID})
	}
	if e.Included = row.Quantity; part.billable > 0 {
		e.Included = max(0, min(row.Quantity, part.included-at.Spent[i].Units))
	}
	at.Spent[i].Units += e.Included
	e.Billable = row.Quantity - e.Included
	return e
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
