package finance

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// A day that is closed later than this had no node running at its end.
	closingPatience = 15 * time.Minute
	daysPerChore    = 100
)

// The books say which day takes changes. Each change is written together with
// a new version of them, so none can slip into a day that has been added up.
type books struct {
	Open time.Time `json:"open"` // the earliest day that takes changes
	Due  time.Time `json:"due"`  // the earliest day without a snapshot
}

// A change is one org's day: its worth before the first change and after the last.
type change struct {
	Org      string           `json:"org"`
	Day      time.Time        `json:"day"`
	Before   map[string]worth `json:"before,omitempty"`
	After    map[string]worth `json:"after,omitempty"`
	Imported bool             `json:"imported,omitempty"` // it paid before it was followed
}

// A closing is a day's snapshot as it is stored.
type closing struct {
	Day    time.Time         `json:"day"`
	Late   bool              `json:"late,omitempty"`
	Totals map[string]totals `json:"totals,omitempty"` // by currency
}

func (r *Records) loadBooks(ctx context.Context) (meter.Versioned[books], error) {
	b, err := meter.Load[books](ctx, r.store, meter.Ref{Kind: kindBooks, ID: "books"})
	if today := startOfDay(r.cfg.Now()); b.Version == 0 {
		b.Value = books{Open: today, Due: today}
	}
	return b, err
}

func (b books) today(now time.Time) time.Time {
	return slices.MaxFunc([]time.Time{b.Open, startOfDay(now)}, time.Time.Compare)
}

// closeDays is a chore. It shuts the days that are over, and then adds each up.
func (r *Records) closeDays(ctx context.Context) (next time.Time, err error) {
	for range daysPerChore {
		err = meter.RetryConflicts(ctx, func() error {
			b, err := r.loadBooks(ctx)
			if err != nil {
				return err
			}
			if today := b.Value.today(r.cfg.Now()); b.Version == 0 || today.After(b.Value.Open) {
				b.Value.Open = today
				return r.documents.Save(ctx, b.Next())
			}
			if b.Value.Due.Equal(b.Value.Open) {
				next = b.Value.Open.Add(day)
				return nil
			}
			return r.closeDay(ctx, b)
		})
		if err != nil || !next.IsZero() {
			return next, err
		}
	}
	return r.cfg.Now(), nil
}

func (r *Records) closeDay(ctx context.Context, b meter.Versioned[books]) error {
	due := b.Value.Due
	before, err := r.closingBefore(ctx, due)
	if err != nil {
		return err
	}
	c := meter.Versioned[closing]{Ref: closingRef(due)}
	if c.Value, err = r.addUp(ctx, before, due); err != nil {
		return fmt.Errorf("add up %s: %w", due.Format(time.DateOnly), err)
	}
	b.Value.Due = due.Add(day)
	c.Value.Late = r.cfg.Now().Sub(b.Value.Due) > closingPatience
	return r.documents.Save(ctx, c.Next(), b.Next())
}

func closingRef(date time.Time) meter.Ref { return datedRef(kindClosing, date, "") }

// closingBefore is empty before the first day.
func (r *Records) closingBefore(ctx context.Context, date time.Time) (closing, error) {
	c, err := meter.Load[closing](ctx, r.store, closingRef(date.Add(-day)))
	return c.Value, err
}

// addUp carries the day before forward, and applies a day's changes.
func (r *Records) addUp(ctx context.Context, before closing, date time.Time) (closing, error) {
	c := closing{Day: date, Totals: map[string]totals{}}
	for currency, t := range before.Totals {
		c.Totals[currency] = totals{Opening: t.MRR, MRR: t.MRR, ARR: t.ARR, Orgs: t.Orgs}
	}
	return c, each(ctx, r.store, kindChange, rollup.Range{From: date, To: date.Add(day)}, func(ch change) {
		for _, currency := range ch.currencies() {
			t := c.Totals[currency]
			t.apply(ch, currency)
			c.Totals[currency] = t
		}
	})
}

func (c change) currencies() []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(c.Before)), maps.Keys(c.After)))))
}
