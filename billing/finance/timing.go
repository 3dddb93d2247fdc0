package finance

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/billing/follow"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Timing sums up how long changes in Stripe took to be in force.
type Timing struct {
	Count     int64 `json:"count"`
	Within1s  int64 `json:"within_1s"`
	Within30s int64 `json:"within_30s"`
	Within15m int64 `json:"within_15m"`
	TotalMs   int64 `json:"total_ms"`
	MeanMs    int64 `json:"mean_ms"`
	MaxMs     int64 `json:"max_ms"`
}

// timings are one day's, from an event's arrival and from its creation.
type timings struct {
	Received Timing `json:"received"`
	Created  Timing `json:"created"`
}

func timingOf(delay time.Duration) Timing {
	upTo := func(bound time.Duration) int64 {
		if delay <= bound {
			return 1
		}
		return 0
	}
	return Timing{
		Count: 1, Within1s: upTo(time.Second), Within30s: upTo(30 * time.Second), Within15m: upTo(15 * time.Minute),
		TotalMs: delay.Milliseconds(), MaxMs: delay.Milliseconds(),
	}
}

func (t *Timing) add(more Timing) {
	t.Count, t.TotalMs, t.MaxMs = t.Count+more.Count, t.TotalMs+more.TotalMs, max(t.MaxMs, more.MaxMs)
	t.Within1s, t.Within30s, t.Within15m = t.Within1s+more.Within1s, t.Within30s+more.Within30s, t.Within15m+more.Within15m
	t.MeanMs = t.TotalMs / max(1, t.Count)
}

// recordTiming counts a refresh once, however often it hears of it.
func (r *Records) recordTiming(ctx context.Context, org string, state follow.State) error {
	if state.EventReceivedAt.IsZero() {
		return nil
	}
	// The times come from up to three clocks.
	received, created := max(0, state.AppliedAt.Sub(state.EventReceivedAt)), max(0, state.AppliedAt.Sub(state.EventCreated))
	return meter.RetryConflicts(ctx, func() error {
		s, err := meter.Load[standing](ctx, r.store, standingRef(org))
		if err != nil || s.Value.Timed.Equal(state.EventReceivedAt) {
			return err
		}
		t, err := meter.Load[timings](ctx, r.store, datedRef(kindTiming, startOfDay(state.AppliedAt), ""))
		if err != nil {
			return err
		}
		s.Value.Timed = state.EventReceivedAt
		t.Value.Received.add(timingOf(received))
		t.Value.Created.add(timingOf(created))
		if err := r.documents.Save(ctx, s.Next(), t.Next()); err != nil {
			return err
		}
		r.metrics.delay.WithLabelValues("received").Observe(received.Seconds())
		r.metrics.delay.WithLabelValues("created").Observe(created.Seconds())
		return nil
	})
}

func (r *Records) addTimings(ctx context.Context, f *Figures, days rollup.Range) error {
	return each(ctx, r.store, kindTiming, days, func(t timings) {
		f.Webhooks.add(t.Received)
		f.Events.add(t.Created)
	})
}
