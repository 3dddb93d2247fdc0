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
	daysPerJob      = 100
)

// openDays say which day takes changes. Each change is written together with
// a new version of them, so none can slip into a day that has been added up.
type openDays struct {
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

func (r *Records) loadOpenDays(ctx context.Context) (meter.Versioned[openDays], error) {
	days, err := meter.Load[openDays](ctx, r.store, meter.Ref{Kind: kindOpenDays, ID: "books"})
	if today := startOfDay(r.cfg.Now()); days.Version == 0 {
		days.Value = openDays{Open: today, Due: today}
	}
	return days, err
}

func (days openDays) today(now time.Time) time.Time {
	return slices.MaxFunc([]time.Time{days.Open, startOfDay(now)}, time.Time.Compare)
}

// closeDays is a job. It shuts the days that are over, and then adds each up.
func (r *Records) closeDays(ctx context.Context) (next time.Time, err error) {
	for range daysPerJob {
		err = meter.RetryConflicts(ctx, func() error {
			days, err := r.loadOpenDays(ctx)
			if err != nil {
				return err
			}
			if today := days.Value.today(r.cfg.Now()); days.Version == 0 || today.After(days.Value.Open) {
				days.Value.Open = today
				return r.documents.Save(ctx, days.Next())
			}
			if days.Value.Due.Equal(days.Value.Open) {
				next = days.Value.Open.Add(day)
				return nil
			}
			return r.closeDay(ctx, days)
		})
		if err != nil || !next.IsZero() {
			return next, err
		}
	}
	return r.cfg.Now(), nil
}

func (r *Records) closeDay(ctx context.Context, days meter.Versioned[openDays]) error {
	due := days.Value.Due
	before, err := r.closingBefore(ctx, due)
	if err != nil {
		return err
	}
	c := meter.Versioned[closing]{Ref: closingRef(due)}
	if c.Value, err = r.addUp(ctx, before, due); err != nil {
		return fmt.Errorf("add up %s: %w", due.Format(time.DateOnly), err)
	}
	days.Value.Due = due.Add(day)
	c.Value.Late = r.cfg.Now().Sub(days.Value.Due) > closingPatience
	return r.documents.Save(ctx, c.Next(), days.Next())
}

func closingRef(date time.Time) meter.Ref { return datedRef(kindClosing, date, "") }

// closingBefore is empty before the first day.
func (r *Records) closingBefore(ctx context.Context, date time.Time) (closing, error) {
	c, err := meter.Load[closing](ctx, r.store, closingRef(date.Add(-day)))
	return c.Value, err
}

// addUp starts from the day before, and applies a day's changes.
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
