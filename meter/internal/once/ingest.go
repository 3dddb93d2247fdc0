package once

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// clockSkew is how far ahead a sender's clock may run.
	clockSkew = 5 * time.Minute
	firstYear = 2000
	// termsBytes is ample for what an event gains on its way into the journal.
	termsBytes = 400
)

// An Occurrence is usage that has already happened. Source and ID name it.
type Occurrence struct {
	Source, ID string
	Org, Meter string
	Quantity   int64
	Time       time.Time // zero for now
	Metadata   string    // a JSON object, or empty
}

// IngestOptions apply to a whole batch.
type IngestOptions struct {
	Backfill bool // remember every id for good
	DryRun   bool // check the batch, and do no more
}

// Ingested says what became of a batch.
type Ingested struct {
	Accepted     int `json:"accepted" doc:"Events that were new, and are now counted."`
	Duplicates   int `json:"duplicates" doc:"Events whose source and id had come before."`
	TooOldToBill int `json:"too_old_to_bill" doc:"Accepted events on a billed quota that are older than the 35 days that Stripe takes."`
}

// An OccurrenceError names the one that a batch was refused for.
type OccurrenceError struct {
	Index int
	account.FieldError
}

// Ingest counts each occurrence that is new, whatever the org's quota, and
// returns once they are on disk. After an [*OccurrenceError] none is counted.
// After any other error some may be, now or later, and it is safe to send all again.
func (w *Work) Ingest(ctx context.Context, all []Occurrence, options IngestOptions) (Ingested, error) {
	now := w.Now()
	if err := w.checkOccurrences(ctx, all, now); err != nil || options.DryRun || len(all) == 0 {
		return Ingested{}, err
	}
	var total Ingested
	for rest := all; len(rest) > 0; {
		n := fitting(rest, w.Documents.Journal.MaxRecord()/2)
		b := newBatch(rest[:n], now, options.Backfill)
		if err := w.openBatch(b); err != nil {
			return Ingested{}, err
		}
		if err := w.count(ctx, b); err != nil {
			return Ingested{}, err
		}
		total.Accepted += b.outcome.Accepted
		total.TooOldToBill += b.outcome.TooOldToBill
		rest = rest[n:]
	}
	total.Duplicates = len(all) - total.Accepted
	return total, nil
}

// fitting is how many occurrences make a batch of so many bytes, and at least one.
// A batch too large for one record would have its ids marked, and never be counted.
func fitting(all []Occurrence, room int) int {
	for i := range all {
		u := &all[i]
		if room -= len(u.Org) + len(u.Meter) + len(u.ID) + len(u.Metadata) + termsBytes; room < 0 {
			return max(1, i)
		}
	}
	return len(all)
}

func (w *Work) checkOccurrences(ctx context.Context, all []Occurrence, now time.Time) error {
	checked := map[string]bool{}
	for i := range all {
		u := &all[i]
		err := w.checkOccurrence(u, now)
		if err == nil && !checked[u.Org] {
			checked[u.Org], err = true, w.checkOrg(ctx, u.Org)
		}
		if field, ok := errors.AsType[*account.FieldError](err); ok {
			return &OccurrenceError{i, *field}
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (w *Work) checkOccurrence(u *Occurrence, now time.Time) error {
	switch meter, err := MeterOf(w.Catalog(), answer.Ask{Meter: u.Meter, Quantity: u.Quantity}); {
	case err != nil:
		return err
	case meter.Kind == catalog.Gauge:
		return &account.FieldError{Field: "meter", Reason: fmt.Sprintf("%s is a gauge, and events add to counters; set or consume it instead", u.Meter)}
	case u.Time.After(now.Add(clockSkew)):
		return &account.FieldError{Field: "time", Reason: "it is in the future; the time now is " + now.UTC().Format(time.RFC3339)}
	case !u.Time.IsZero() && u.Time.Year() < firstYear:
		return &account.FieldError{Field: "time", Reason: fmt.Sprintf("it is before the year %d", firstYear)}
	default:
		return nil
	}
}

func (w *Work) checkOrg(ctx context.Context, org string) error {
	t, err := w.Gate.Begin(ctx, org)
	switch {
	case errors.Is(err, account.ErrUnknownOrg):
		return &account.FieldError{Field: "org", Reason: fmt.Sprintf("there is no org %.128q; PUT /v1/orgs/{org} creates one", org)}
	case err != nil:
		return err
	case t.View.LacksPlan():
		return refused(account.RefuseNoPlan(t.View.Entitlements))
	default:
		return nil
	}
}

// newBatch keeps the first of the occurrences that share a source and an id.
func newBatch(all []Occurrence, now time.Time, backfill bool) *batch {
	b := &batch{attempt: rand.Text()[:10], received: now, events: make([]rollup.Event, 0, len(all)), marks: make([]memo.Mark, 0, len(all))}
	seen := make(map[[12]byte]bool, len(all))
	var name []byte
	for i := range all {
		u := &all[i]
		name = append(note.AppendText(name[:0], u.Source), u.ID...)
		sum := sha256.Sum256(name)
		digest := [12]byte(sum[:])
		if seen[digest] {
			continue
		}
		seen[digest] = true
		at := u.Time
		if at.IsZero() || at.After(now) {
			at = now
		}
		b.events = append(b.events, rollup.Event{Time: at, Org: u.Org, Meter: u.Meter, Quantity: u.Quantity, Request: u.ID, Metadata: u.Metadata})
		b.marks = append(b.marks, memo.Mark{Digest: digest, Keep: backfill || now.Sub(at) > memo.MarkLife})
	}
	return b
}
