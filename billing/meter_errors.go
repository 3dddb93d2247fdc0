package billing

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/stripe/stripe-go/v76"

	"github.com/tollgate-gw/tollgate/meter"
)

// thinEventVersion is the first API version that has thin events.
const thinEventVersion = "2024-09-30.acacia"

// A MeterError is Stripe's word that it dropped meter events which it had
// answered with 200. They can be any sender's.
type MeterError struct {
	Event   string         `json:"event" doc:"The id of Stripe's event."`
	Type    string         `json:"type"`
	At      time.Time      `json:"at"`
	Summary string         `json:"summary"`
	Count   int64          `json:"count" doc:"How many events were dropped. Stripe names only a sample of them."`
	Samples []DroppedEvent `json:"samples" nullable:"false"`
}

// A DroppedEvent is one meter event that Stripe names in a [MeterError].
type DroppedEvent struct {
	Code       string `json:"code"`
	Message    string `json:"message"`
	Identifier string `json:"identifier"`
	Org        string `json:"org,omitempty" doc:"Set if it was one of Tollgate's reports."`
}

// MeterErrors returns a page of what Stripe has reported, newest first.
func MeterErrors(ctx context.Context, store meter.Store, cursor string, limit int) (reported []MeterError, next string, err error) {
	return meter.Page[MeterError](ctx, store, meter.ListQuery{Kind: kindMeterError, After: cursor, Descending: true, Limit: limit})
}

// ReadMeterError fetches the details of a thin event, keeps them, and marks the
// reports that they name as rejected. It is safe to repeat, and passes over
// an event of any other type.
func (r *Reporter) ReadMeterError(ctx context.Context, id, eventType string, at time.Time) error {
	if eventType != "v1.billing.meter.error_report_triggered" && eventType != "v1.billing.meter.no_meter_found" {
		return nil
	}
	stored, err := meter.Load[MeterError](ctx, r.documents.Store, meter.Ref{Kind: kindMeterError, ID: reportID(at, id)})
	if err != nil || stored.Version > 0 {
		return err
	}
	r.stripe.customers.Purge() // one may have been deleted
	e := &stored.Value
	*e = MeterError{Event: id, Type: eventType, At: at.UTC(), Samples: []DroppedEvent{}}
	if err := r.stripe.readDetails(ctx, e); err != nil {
		if !isBlocked(err) {
			return err
		}
		e.Summary = "The details cannot be read, so look in Stripe's dashboard: " + err.Error()
	}
	for i := range e.Samples {
		if err := r.reject(ctx, &e.Samples[i]); err != nil {
			return err
		}
	}
	if err := r.documents.Save(ctx, stored.Next()); err != nil {
		return err
	}
	r.metrics.dropped.Add(float64(max(1, e.Count)))
	r.cfg.Log.Error("Stripe dropped meter events; GET /v1/billing/meter_errors lists them", "event", id, "summary", e.Summary)
	return nil
}

func (r *Reporter) reject(ctx context.Context, dropped *DroppedEvent) error {
	place, err := meter.Load[meter.Ref](ctx, r.documents.Store, identifierRef(dropped.Identifier))
	if err != nil || place.Version == 0 {
		return err
	}
	stored, err := meter.Load[Report](ctx, r.documents.Store, place.Value)
	report := &stored.Value
	if dropped.Org = report.Org; err != nil || stored.Version == 0 || report.Rejection != "" {
		return err
	}
	// A pending report is closed by its next attempt, which also frees its overage.
	if report.Rejection = "Stripe dropped it: " + cmp.Or(dropped.Message, dropped.Code); report.Status == Pending {
		return r.documents.Save(ctx, stored.Next())
	}
	report.Status, report.Problem, report.UnknownSince = Rejected, report.Rejection, time.Time{}
	if err := r.documents.Save(ctx, stored.Next()); err != nil {
		return err
	}
	r.observe(*report)
	return nil
}

type thinEvent struct {
	stripe.APIResource
	Data struct {
		Summary string `json:"developer_message_summary"`
		Reason  struct {
			Count int64 `json:"error_count"`
			Types []struct {
				Code    string `json:"code"`
				Samples []struct {
					Message string `json:"error_message"`
					// Stripe's documentation shows either.
					Request struct {
						Identifier     string `json:"identifier"`
						IdempotencyKey string `json:"idempotency_key"`
					} `json:"request"`
				} `json:"sample_errors"`
			} `json:"error_types"`
		} `json:"reason"`
	} `json:"data"`
}

func (s *stripeAPI) readDetails(ctx context.Context, e *MeterError) error {
	var event thinEvent
	params := &stripe.Params{Context: ctx, Headers: http.Header{"Stripe-Version": {thinEventVersion}}}
	path := stripe.FormatURLPath("/v2/core/events/%s", e.Event)
	if err := s.client.Events.B.Call(http.MethodGet, path, s.client.Events.Key, params, &event); err != nil {
		return fmt.Errorf("read %s: %w", e.Event, blockIfRefused(err))
	}
	e.Summary, e.Count = event.Data.Summary, event.Data.Reason.Count
	for _, kind := range event.Data.Reason.Types {
		for _, sample := range kind.Samples {
			identifier := cmp.Or(sample.Request.Identifier, sample.Request.IdempotencyKey)
			if strings.HasPrefix(identifier, identifierPrefix) {
				identifier, _, _ = strings.Cut(identifier, attemptMark)
			}
			e.Samples = append(e.Samples, DroppedEvent{Code: kind.Code, Message: sample.Message, Identifier: identifier})
		}
	}
	return nil
}
