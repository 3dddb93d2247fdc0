// Package agenda keeps the fleet's durable lists of background work that is due.
// It knows nothing of what the work is.
package agenda

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// PollEvery is how often a node looks for what is due.
	PollEvery      = 500 * time.Millisecond
	entriesPerRead = 200
	workers        = 8
	maxNudges      = 100_000

	// JobTimeout is the deadline of one run of a [Job].
	JobTimeout = 25 * time.Second
	// turnLife is how long a dead node keeps a subject from the others.
	turnLife = JobTimeout + 10*time.Second
	// safetyNet outlasts the deadline of any change that [Agenda.Around] guards.
	safetyNet = time.Minute
)

// A Job does whatever is due for one subject, such as an org, and says when
// to come back: the zero time for never. It may be run when nothing is due, and
// again after a crash. After an error it is retried within a minute.
type Job func(ctx context.Context, subject string) (next time.Time, err error)

// An Agenda is the fleet's durable list of when each subject needs one kind of
// job. Any node may do it, and one node at a time has a subject's turn.
//
// Its entries hold nothing that a job cannot work out again, so only their
// subjects are journaled. A rebuilt store has every subject due at once.
type Agenda struct {
	store   docstore.Store
	journal func(...rollup.Document)
	topic   string
	now     func() time.Time
	log     *slog.Logger
	nudge   chan struct{}
	hurry   chan struct{} // ahead of the next poll

	mu      sync.Mutex
	nudged  map[string]struct{}
	running map[string]struct{}
}

// A turn runs on real time, like every wait.
type turn struct {
	Until    time.Time `json:"until,omitzero"`
	Holder   string    `json:"holder,omitempty"` // random, so that two takers never write the same document
	Failures int       `json:"failures,omitempty"`
}

var errTurnTaken = errors.New("another node has the turn")

// New opens the agenda of one topic.
func New(topic string, documents docstore.Documents, now func() time.Time) *Agenda {
	return &Agenda{
		store: documents.Store, journal: documents.CopyOrOwe, topic: topic, now: now, log: documents.Log,
		nudge: make(chan struct{}, 1), hurry: make(chan struct{}, 1),
		nudged: map[string]struct{}{}, running: map[string]struct{}{},
	}
}

// KindDue and a topic make the kind of an agenda's entries.
const KindDue = "due:"

// An entry's id sorts by time, rounded up so that it is never early.
func (a *Agenda) entry(subject string, at time.Time) docstore.Ref {
	return docstore.Ref{Kind: KindDue + a.topic, ID: fmt.Sprintf("%015d %s", at.Add(time.Millisecond-1).UnixMilli(), subject)}
}

// KindSubject is in the ledger alone. Its id is a topic, a space and a subject.
const KindSubject = "agenda_subject"

// DueAgain turns the ledger's copy of a subject into an entry of a rebuilt store.
func DueAgain(subject rollup.Document, at time.Time) rollup.Document {
	topic, name, _ := strings.Cut(subject.ID, " ")
	entry := docstore.Versioned[struct{}]{Ref: (&Agenda{topic: topic}).entry(name, at)}
	return entry.Next()
}

// Wake has the job done for a subject once a time has come.
func (a *Agenda) Wake(ctx context.Context, subject string, at time.Time) error {
	return docstore.RetryConflicts(ctx, func() error {
		// A new version keeps a job that is under way from crossing it off.
		entry, err := docstore.Load[struct{}](ctx, a.store, a.entry(subject, at))
		if err != nil {
			return err
		}
		if err = a.store.Put(ctx, entry.Next()); err == nil {
			a.journal(rollup.Document{Kind: KindSubject, ID: a.topic + " " + subject, Version: 1, Body: "{}"})
		}
		return err
	})
}

// Nudge has this node do the job soon. It never waits, and a crash forgets it.
func (a *Agenda) Nudge(subject string) {
	a.remember(subject)
	background.Poke(a.nudge)
}

func (a *Agenda) remember(subject string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.nudged) < maxNudges {
		a.nudged[subject] = struct{}{}
	}
}

// Around makes a change that the job must follow: at once, or within two
// minutes if this node dies first.
func (a *Agenda) Around(ctx context.Context, subject string, change func() error) error {
	if err := a.Wake(ctx, subject, a.now().Truncate(safetyNet).Add(2*safetyNet)); err != nil {
		return err
	}
	defer a.Nudge(subject)
	return change()
}

// Do runs a job now, once the subject's turn is free, and returns its error.
func (a *Agenda) Do(ctx context.Context, subject string, job Job) error {
	for {
		if err := a.visit(ctx, subject, nil, job); !errors.Is(err, errTurnTaken) {
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Try runs a job now, and fails if another node has the subject's turn.
func Try(ctx context.Context, a *Agenda, subject string, job Job) error {
	return a.visit(ctx, subject, nil, job)
}

// Present is now as an entry's time, which is due at once.
func Present(a *Agenda) time.Time { return a.now().Truncate(time.Millisecond) }

// Nudges lists the subjects that this node means to visit soon.
func Nudges(a *Agenda) []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Collect(maps.Keys(a.nudged))
}

// HandOver leaves the nudges that this node did not get to for the others.
func HandOver(ctx context.Context, a *Agenda) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), docstore.Timeout)
	defer cancel()
	for _, subject := range Nudges(a) {
		if a.Wake(ctx, subject, Present(a)) != nil {
			return
		}
	}
}

// visit does the job in the subject's turn, and then crosses off the entry
// that called for it, if one did.
func (a *Agenda) visit(ctx context.Context, subject string, entry *docstore.Ref, job Job) error {
	ctx, cancel := context.WithTimeout(ctx, JobTimeout)
	defer cancel()
	t, err := a.takeTurn(ctx, subject)
	if err != nil {
		return err
	}
	failures := t.Value.Failures
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), docstore.Timeout)
		defer cancel()
		t.Value = turn{Failures: failures}
		_ = a.store.Put(ctx, t.Next()) // otherwise the turn runs out
	}()
	var due docstore.Versioned[struct{}]
	if entry != nil { // read in the turn, since the node before may have crossed it off
		if due, err = docstore.Load[struct{}](ctx, a.store, *entry); err != nil || due.Version == 0 {
			return err
		}
	}

	next, jobErr := job.guarded(ctx, a.log, subject)
	if jobErr == nil {
		failures = 0
	} else {
		next = dates.Earliest(next, a.now().Add(min(time.Minute, time.Second<<min(failures, 6))))
		failures++
	}
	return errors.Join(jobErr, a.reschedule(ctx, subject, due, next))
}

func (a *Agenda) reschedule(ctx context.Context, subject string, done docstore.Versioned[struct{}], next time.Time) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*docstore.Timeout)
	defer cancel()
	if !next.IsZero() {
		if err := a.Wake(ctx, subject, next); err != nil {
			a.remember(subject) // the store may have nothing that calls for it
			return err
		}
	}
	if done.Version == 0 {
		return nil
	}
	if err := a.store.Put(ctx, done.Removal()); !errors.Is(err, docstore.ErrConflict) { // a conflict: it was woken again meanwhile
		return err
	}
	return nil
}

func (a *Agenda) takeTurn(ctx context.Context, subject string) (docstore.Versioned[turn], error) {
	t, err := docstore.Load[turn](ctx, a.store, docstore.Ref{Scope: subject, Kind: "turn", ID: a.topic})
	if err != nil {
		return t, err
	}
	if time.Now().Before(t.Value.Until) {
		return t, errTurnTaken
	}
	t.Value.Until, t.Value.Holder = time.Now().Add(turnLife), rand.Text()[:13]
	// Once sent, the write is seen through: a turn that nobody knows of is lost for its life.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), docstore.Timeout)
	defer cancel()
	if err = a.store.Put(ctx, t.Next()); errors.Is(err, docstore.ErrConflict) {
		err = errTurnTaken
	}
	return t, err
}

// guarded makes a job's panic a failure like any other.
func (job Job) guarded(ctx context.Context, log *slog.Logger, subject string) (next time.Time, err error) {
	err = background.Guard(log, func() (err error) {
		next, err = job(ctx, subject)
		return err
	})
	return next, err
}
