package notice

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// A log drops a finished notice that is older than keptFor, or has maxKept after it.
	keptFor = 90 * 24 * time.Hour
	maxKept = 1000
	// maxUndelivered bounds a log of releases, which are never given up.
	maxUndelivered = 10_000

	logPage = 100
)

// ErrUnknownNotice means that an org has no notice with an id, or no longer has it.
var ErrUnknownNotice = errors.New("no such notice")

// A log is an org's notices, or the releases of one of its meters, numbered
// from 1. It is also the queue: each channel has a mark, the number up to which
// it has nothing left to deliver.
type log struct {
	store meter.Store
	org   string
	meter string // empty but for releases
}

// A place is where the notice with some id is.
type place struct {
	Meter  string `json:"meter,omitempty"`
	Number int64  `json:"number"`
}

func logOf(store meter.Store, subject string) log {
	org, heldMeter, _ := strings.Cut(subject, "/")
	return log{store, org, heldMeter}
}

func (l log) subject() string { return strings.TrimSuffix(l.org+"/"+l.meter, "/") }

// ordered logs deliver nothing until all before it is delivered.
func (l log) ordered() bool { return l.meter != "" }

func (l log) kind() string { return "notice:" + l.meter }

func (l log) ref(number int64) meter.Ref {
	return meter.Ref{Scope: l.org, Kind: l.kind(), ID: fmt.Sprintf("%012d", number)}
}

func (l log) mark(ctx context.Context, name Channel) (meter.Versioned[int64], error) {
	return meter.Load[int64](ctx, l.store, meter.Ref{Scope: l.org, Kind: "notice_mark", ID: string(name) + ":" + l.meter})
}

// last is the mark of the newest notice.
func (l log) last(ctx context.Context) (meter.Versioned[int64], error) { return l.mark(ctx, "last") }

func (l log) waiting(ctx context.Context, channel Channel) (int64, error) {
	last, lastErr := l.last(ctx)
	done, doneErr := l.mark(ctx, channel)
	return last.Value - done.Value, errors.Join(lastErr, doneErr)
}

func loadPlace(ctx context.Context, store meter.Store, org, id string) (meter.Versioned[place], error) {
	return meter.Load[place](ctx, store, meter.Ref{Scope: org, Kind: "notice_place", ID: id})
}

func find(ctx context.Context, store meter.Store, org, id string) (l log, number int64, err error) {
	p, err := loadPlace(ctx, store, org, id)
	if err == nil && p.Version == 0 {
		err = ErrUnknownNotice
	}
	return log{store, org, p.Value.Meter}, p.Value.Number, err
}

// add appends the notices that the log lacks, in one write with some other documents.
func (l log) add(ctx context.Context, notices []Notice, with ...rollup.Document) error {
	last, err := l.last(ctx)
	if err != nil {
		return err
	}
	for _, notice := range notices {
		p, err := loadPlace(ctx, l.store, l.org, notice.ID)
		if err != nil {
			return err
		}
		if p.Version == 0 {
			last.Value++
			p.Value = place{l.meter, last.Value}
			stored := meter.Versioned[Notice]{Ref: l.ref(last.Value), Value: notice}
			with = append(with, stored.Next(), p.Next())
		}
	}
	return l.store.Put(ctx, append(with, last.Next())...)
}

// An entry is a notice as it was read from its log.
type entry struct {
	meter.Versioned[Notice]
	number int64
}

func (l log) after(ctx context.Context, number int64, limit int) ([]entry, error) {
	docs, err := l.store.List(ctx, meter.ListQuery{Scope: l.org, Kind: l.kind(), After: l.ref(number).ID, Limit: limit})
	entries := make([]entry, len(docs))
	for i, doc := range docs {
		stored, decodeErr := meter.Decode[Notice](doc)
		number, numberErr := strconv.ParseInt(doc.ID, 10, 64)
		entries[i], err = entry{stored, number}, errors.Join(err, decodeErr, numberErr)
	}
	return entries, err
}

// change edits a notice, again if the other channel or a retry got in between.
// The edit can name more documents to write with it.
func (l log) change(ctx context.Context, number int64, edit func(*Notice) ([]rollup.Document, error)) (Notice, error) {
	for {
		stored, err := meter.Load[Notice](ctx, l.store, l.ref(number))
		if err != nil {
			return Notice{}, err
		} else if stored.Version == 0 {
			return Notice{}, ErrUnknownNotice
		}
		with, err := edit(&stored.Value)
		if err == nil {
			err = l.store.Put(ctx, append(with, stored.Next())...)
		}
		if !errors.Is(err, meter.ErrConflict) {
			return stored.Value, err
		}
	}
}

// reopen makes what is undelivered of a notice due, and moves the marks back before it.
func (l log) reopen(ctx context.Context, number int64) (Notice, error) {
	return l.change(ctx, number, func(n *Notice) (marks []rollup.Document, _ error) {
		reopened := map[Channel]bool{}
		for i := range n.Deliveries {
			if d := &n.Deliveries[i]; d.Status != Delivered {
				d.Status, d.Failures, d.NextAt, reopened[d.Channel] = Pending, 0, time.Time{}, true
			}
		}
		for channel := range reopened {
			done, err := l.mark(ctx, channel)
			if err != nil {
				return nil, err
			}
			done.Value = min(done.Value, number-1)
			marks = append(marks, done.Next())
		}
		return marks, nil
	})
}

// prune drops a page of what is no longer kept, and says when there will be more.
func (l log) prune(ctx context.Context, now time.Time) (next time.Time, err error) {
	last, lastErr := l.last(ctx)
	entries, err := l.after(ctx, 0, logPage)
	if err = errors.Join(err, lastErr); err != nil {
		return next, err
	}
	if len(entries) == logPage {
		next = now
	}
	var removals []rollup.Document
	for _, e := range entries {
		// At a midnight, so that a busy log has one entry a day on the agenda.
		expires := e.Value.Timestamp.Add(keptFor + 24*time.Hour).Truncate(24 * time.Hour)
		if e.Value.pending() {
			next = time.Time{} // its courier prunes again
			break
		} else if now.Before(expires) && last.Value-e.number < maxKept {
			next = expires
			break
		}
		p, err := loadPlace(ctx, l.store, l.org, e.Value.ID)
		if err != nil {
			return next, err
		}
		removals = append(removals, e.Removal(), p.Removal())
	}
	if len(removals) > 0 {
		err = l.store.Put(ctx, removals...)
	}
	if errors.Is(err, meter.ErrConflict) { // with the other channel's courier, or a retry
		return now, nil
	}
	return next, err
}
