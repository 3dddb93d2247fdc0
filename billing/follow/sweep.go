package follow

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/stripe/stripe-go/v76"
	"github.com/stripe/stripe-go/v76/form"

	"github.com/tollgate-gw/tollgate/billing/internal/stripeapi"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	sweepSubject = "stripe_events"
	sweepEvery   = 5 * time.Minute
	// sweepOverlap allows for clocks that differ, and for an event that is listed late.
	sweepOverlap = 10 * time.Minute
	firstSweep   = 3 * 24 * time.Hour
	stripeMemory = 30 * 24 * time.Hour
)

// A bookmark is the fleet's place in Stripe's list of events, which runs newest
// first. A pass reads it back to where the last one began.
type bookmark struct {
	Through time.Time `json:"through,omitzero"` // when the last whole pass began
	Began   time.Time `json:"began,omitzero"`   // the pass under way, if there is one
	After   string    `json:"after,omitempty"`  // the last event that it has read
}

func (f *Follower) bookmark(ctx context.Context) (meter.Versioned[bookmark], error) {
	return meter.Load[bookmark](ctx, f.store, meter.Ref{Kind: "stripe_sweep", ID: modeName(f.cfg.Stripe.Live)})
}

// Sweep stores the events that no webhook has brought, without waiting for the
// next sweep. They take effect in the background.
func (f *Follower) Sweep(ctx context.Context) error {
	// A pass that is under way began too early to count.
	for began, done := false, false; !done; {
		err := f.sweeps.Do(ctx, sweepSubject, func(ctx context.Context, _ string) (never time.Time, err error) {
			mark, err := f.bookmark(ctx)
			if err != nil {
				return never, err
			}
			began = began || mark.Value.Began.IsZero()
			err = f.sweepPage(ctx, &mark)
			done = began && mark.Value.Began.IsZero()
			return mark.Value.due(), err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (b bookmark) due() time.Time {
	if !b.Began.IsZero() {
		return b.Began
	}
	return b.Through.Add(sweepEvery)
}

// sweepIfDue reads one page at a visit, so the agenda's poll paces a long pass.
func (f *Follower) sweepIfDue(ctx context.Context, _ string) (next time.Time, err error) {
	moreToForget, forgetErr := f.forgetOldEvents(ctx)
	mark, err := f.bookmark(ctx)
	if err == nil && !f.cfg.Now().Before(mark.Value.due()) {
		err = f.sweepPage(ctx, &mark)
	}
	switch err = errors.Join(err, forgetErr); {
	case err != nil:
		return next, err
	case moreToForget:
		return f.thisSecond(), nil
	}
	f.metrics.sweptThrough.Set(float64(max(0, mark.Value.Through.Unix())))
	return mark.Value.due(), nil
}

func (f *Follower) sweepPage(ctx context.Context, mark *meter.Versioned[bookmark]) error {
	b, now := mark.Value, f.thisSecond().UTC()
	if b.Began.IsZero() {
		b.Began = now
	}
	from := b.Through.Add(-sweepOverlap)
	if b.Through.IsZero() {
		from = b.Began.Add(-firstSweep)
	}
	page, err := f.listEvents(ctx, from, b.After)
	if stripeapi.IsMissing(err) { // Stripe has forgotten the event that the pass stopped at
		b.Began = now
		page, err = f.listEvents(ctx, from, "")
	}
	if err != nil {
		return err
	}
	for _, raw := range page.Data {
		e, live, err := parseEvent(raw, f.cfg.Now())
		if b.After = e.ID; err != nil || live != f.cfg.Stripe.Live {
			f.cfg.Log.Error("an event in Stripe's list is malformed or of the other mode, and is passed over", "event", e.ID, "error", err)
			continue
		}
		e.Swept = true
		isNew, err := f.accept(ctx, e)
		if err != nil {
			return err
		}
		if isNew {
			f.metrics.swept.Inc()
		}
	}
	if !page.HasMore {
		if b.Began.Sub(from) > stripeMemory {
			f.cfg.Log.Warn("Stripe lists events for 30 days, and the last sweep is older; refresh each org that may have changed", "last_sweep", b.Through)
		}
		b = bookmark{Through: b.Began}
	}
	mark.Value = b
	return f.cfg.Engine.Documents().Save(ctx, mark.Next())
}

// An eventPage is not decoded by the library, which knows one API version.
type eventPage struct {
	stripe.APIResource
	Data    []json.RawMessage `json:"data"`
	HasMore bool              `json:"has_more"`
}

func (f *Follower) listEvents(ctx context.Context, from time.Time, after string) (page eventPage, err error) {
	params := &stripe.EventListParams{ListParams: stripeapi.Paged(ctx), CreatedRange: &stripe.RangeQueryParams{GreaterThanOrEqual: from.Unix()}}
	if after != "" {
		params.StartingAfter = &after
	}
	query, events := &form.Values{}, f.cfg.Stripe.Events
	form.AppendTo(query, params)
	err = events.B.CallRaw(http.MethodGet, "/v1/events", events.Key, query, params.ToParams(), &page)
	return page, err
}
