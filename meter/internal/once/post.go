package once

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A marked is an event whose id the store has taken for new.
type marked struct {
	*rollup.Event
	mark memo.Mark
}

// post counts one org's new events, nearly always in one record. They go the way of a request
// that no quota may refuse. overshot says that other nodes may think some of the units are left.
func (w *Work) post(ctx context.Context, b *batch, events []marked) (overshot bool, err error) {
	t, err := w.Gate.Begin(ctx, events[0].Org)
	if errors.Is(err, account.ErrUnknownOrg) { // the store has lost it since; the ledger at least shall know
		var record rollup.Record
		for _, e := range events {
			record.AddEvent(e.Event)
		}
		return false, w.journalCounted(b, events, true, &record, func() error { return w.Documents.Journal.Append(&record) })
	} else if err != nil {
		return false, err
	}

	slices.SortStableFunc(events, func(a, b marked) int { return a.Time.Compare(b.Time) })
	revision := t.View.Terms.Revision
	usage, err := w.withEras(ctx, t, events)
	for most := len(usage); err == nil && len(usage) > 0; {
		recording, refusal := t.ReserveUsage(usage[:min(most, len(usage))])
		if refusal != nil {
			return false, refused(*refusal)
		}
		if t.View.Terms.Revision != revision { // what were the present terms are now an era too
			t.Cancel()
			revision = t.View.Terms.Revision
			usage, err = w.withEras(ctx, t, events)
			continue
		}
		n := recording.Taken
		err = w.journalCounted(b, events[:n], n == len(events), t.Record(), func() error { return t.Settle(admit.Use{}, nil) })
		overshot = overshot || t.Overshot()
		t.Cancel()
		switch {
		case errors.Is(err, rollup.ErrRecordTooLarge) && n > 1: // each event's terms name every lot of credits
			most, err = n/2, nil
		case err == nil:
			usage, events = usage[n:], events[n:]
			if b.outcome.TooOldToBill += recording.TooOld; recording.Earlier {
				w.Gate.Misplaced(t.Org())
			}
		}
	}
	return overshot, err
}

// journalCounted adds to a record that the events are counted, and has write journal it with them.
func (w *Work) journalCounted(b *batch, events []marked, last bool, record *rollup.Record, write func() error) error {
	marks := make([]memo.Mark, len(events))
	for i := range events {
		marks[i] = events[i].mark
	}
	err := b.fence.Journal(func() error {
		record.AddNote(b.countedNote(events, last))
		memo.AddMarks(record, marks, w.Now())
		return write()
	})
	if err != nil {
		return err
	}
	if b.outcome.Accepted += len(events); last {
		b.counted = nilmap.With(b.counted, events[0].Org, true)
		return nil
	}
	for _, m := range marks {
		b.parts = nilmap.With(b.parts, m.Digest, true)
	}
	return nil
}

// withEras finds the account of each event's own time. It asks the store once for
// each change to the account that has events before it.
func (w *Work) withEras(ctx context.Context, t *admit.Ticket, events []marked) ([]view.Usage, error) {
	usage, since := make([]view.Usage, len(events)), t.TermsSince()
	for i, event := range events {
		usage[i].Event = event.Event
	}
	if !events[0].Time.Before(since) {
		return usage, nil
	}
	current, err := w.Stored(ctx, t.Org())
	for i := 0; err == nil && i < len(usage) && events[i].Time.Before(since); {
		var (
			era   view.Era
			until time.Time
		)
		era.Account, era.Revision, until, err = w.At(ctx, current, events[i].Time)
		for first := events[i].Time; i < len(usage) && account.SameEra(&current.Value, first, events[i].Time, until); i++ {
			if era.Revision != account.Revision(current) {
				usage[i].Era = &era
			}
		}
	}
	return usage, err
}
