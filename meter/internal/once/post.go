package once

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

// post counts all of one org's new events, or none. They go the way of a request that
// no quota may refuse. overshot says that other nodes may think some of the units are left.
func (w *Work) post(ctx context.Context, b *batch, events []*rollup.Event, marks []memo.Mark) (overshot bool, err error) {
	org := events[0].Org
	noteCounted := func(r *rollup.Record) {
		r.AddNote(append(note.Start(nil, tagCounted, note.Head{}), b.attempt+" "+org...))
		memo.AddMarks(r, marks, w.Now())
	}
	t, err := w.Gate.Begin(ctx, org)
	if errors.Is(err, account.ErrUnknownOrg) { // the store has lost it since; the ledger at least shall know
		var record rollup.Record
		noteCounted(&record)
		for _, event := range events {
			record.AddEvent(event)
		}
		return false, b.fence.Journal(func() error { return w.Documents.Journal.Append(&record) })
	} else if err != nil {
		return false, err
	}

	slices.SortStableFunc(events, func(a, b *rollup.Event) int { return a.Time.Compare(b.Time) })
	usage, err := w.withEras(ctx, t, events)
	if err != nil {
		return false, err
	}
	recording, refusal := t.ReserveUsage(usage)
	if refusal != nil {
		return false, refused(*refusal)
	}
	defer t.Cancel()
	err = b.fence.Journal(func() error {
		noteCounted(t.Record())
		return t.Settle(admit.Use{}, nil)
	})
	if err != nil {
		return false, err
	}
	if b.outcome.TooOldToBill += recording.TooOld; recording.Earlier {
		w.Gate.Misplaced(org)
	}
	return t.Overshot(), nil
}

// withEras finds the account of each event's own time. It asks the store once for
// each change to the account that has events before it.
func (w *Work) withEras(ctx context.Context, t *admit.Ticket, events []*rollup.Event) ([]view.Usage, error) {
	usage, since := make([]view.Usage, len(events)), t.TermsSince()
	for i, event := range events {
		usage[i].Event = event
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
