package meter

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

	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	agendaPoll    = 500 * time.Millisecond
	agendaPage    = 200
	agendaWorkers = 8
	maxNudges     = 100_000

	// ChoreTimeout is the deadline of one run of a [Chore].
	ChoreTimeout = 25 * time.Second
	// turnLife is how long a dead node keeps a subject from the others.
	turnLife = ChoreTimeout + 10*time.Second
	// safetyNet outlasts the deadline of any change that [Agenda.Around] guards.
	safetyNet = time.Minute
)

// A Chore does whatever is due for one subject, such as an org, and says when
// to come back: the zero time for never. It may be run when nothing is due, and
// again after a crash. After an error it is retried within a minute.
type Chore func(ctx context.Context, subject string) (next time.Time, err error)

// An Agenda is the fleet's durable list of when each subject needs one kind of
// chore. Any node may do it, and one node at a time has a subject's turn.
//
// Its entries hold nothing that a chore cannot work out again, so only their
// subjects are journaled. A rebuilt store has every subject due at once.
type Agenda struct {
	store   Store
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

// NewAgenda opens the agenda of one topic.
func (e *Engine) NewAgenda(topic string) *Agenda {
	return &Agenda{
		store: e.store, journal: e.documents.journal, topic: topic, now: e.now, log: e.log, nudge: make(chan struct{}, 1), hurry: make(chan struct{}, 1),
		nudged: map[string]struct{}{}, running: map[string]struct{}{},
	}
}

// kindDue and a topic make the kind of an agenda's entries.
const kindDue = "due:"

// An entry's id sorts by time, rounded up so that it is never early.
func (a *Agenda) entry(subject string, at time.Time) Ref {
	return Ref{Kind: kindDue + a.topic, ID: fmt.Sprintf("%015d %s", at.Add(time.Millisecond-1).UnixMilli(), subject)}
}

// kindSubject is in the ledger alone. Its id is a topic, a space and a subject.
const kindSubject = "agenda_subject"

func dueAgain(subject rollup.Document, at time.Time) rollup.Document {
	topic, name, _ := strings.Cut(subject.ID, " ")
	entry := Versioned[struct{}]{Ref: (&Agenda{topic: topic}).entry(name, at)}
	return entry.Next()
}

// Wake has the chore done for a subject once a time has come.
func (a *Agenda) Wake(ctx context.Context, subject string, at time.Time) error {
	return RetryConflicts(ctx, func() error {
		// A new version keeps a chore that is under way from crossing it off.
		entry, err := Load[struct{}](ctx, a.store, a.entry(subject, at))
		if err != nil {
			return err
		}
		if err = a.store.Put(ctx, entry.Next()); err == nil {
			a.journal(rollup.Document{Kind: kindSubject, ID: a.topic + " " + subject, Version: 1, Body: "{}"})
		}
		return err
	})
}

// Nudge has this node do the chore soon. It never waits, and a crash forgets it.
func (a *Agenda) Nudge(subject string) {
	a.remember(subject)
	poke(a.nudge)
}

func (a *Agenda) remember(subject string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.nudged) < maxNudges {
		a.nudged[subject] = struct{}{}
	}
}

// Around makes a change that the chore must follow: at once, or within two
// minutes if this node dies first.
func (a *Agenda) Around(ctx context.Context, subject string, change func() error) error {
	if err := a.Wake(ctx, subject, a.now().Truncate(safetyNet).Add(2*safetyNet)); err != nil {
		return err
	}
	defer a.Nudge(subject)
	return change()
}

// Do runs a chore now, once the subject's turn is free, and returns its error.
func (a *Agenda) Do(ctx context.Context, subject string, chore Chore) error {
	for {
		if err := a.visit(ctx, subject, nil, chore); !errors.Is(err, errTurnTaken) {
			return err
		}
		select {
		case <-time.After(10 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// present is now as an entry's time, which is due at once.
func (a *Agenda) present() time.Time { return a.now().Truncate(time.Millisecond) }

func (a *Agenda) nudges() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Collect(maps.Keys(a.nudged))
}

// handOver leaves the nudges that this node did not get to for the others.
func (a *Agenda) handOver(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	for _, subject := range a.nudges() {
		if a.Wake(ctx, subject, a.present()) != nil {
			return
		}
	}
}

// visit does the chore in the subject's turn, and then crosses off the entry
// that called for it, if one did.
func (a *Agenda) visit(ctx context.Context, subject string, entry *Ref, chore Chore) error {
	ctx, cancel := context.WithTimeout(ctx, ChoreTimeout)
	defer cancel()
	t, err := a.takeTurn(ctx, subject)
	if err != nil {
		return err
	}
	failures := t.Value.Failures
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
		defer cancel()
		t.Value = turn{Failures: failures}
		_ = a.store.Put(ctx, t.Next()) // otherwise the turn runs out
	}()
	var due Versioned[struct{}]
	if entry != nil { // read in the turn, since the node before may have crossed it off
		if due, err = Load[struct{}](ctx, a.store, *entry); err != nil || due.Version == 0 {
			return err
		}
	}

	next, choreErr := chore.guarded(ctx, a.log, subject)
	if choreErr == nil {
		failures = 0
	} else {
		next = Earliest(next, a.now().Add(min(time.Minute, time.Second<<min(failures, 6))))
		failures++
	}
	return errors.Join(choreErr, a.reschedule(ctx, subject, due, next))
}

func (a *Agenda) reschedule(ctx context.Context, subject string, done Versioned[struct{}], next time.Time) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*storeTimeout)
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
	if err := a.store.Put(ctx, done.Removal()); !errors.Is(err, ErrConflict) { // a conflict: it was woken again meanwhile
		return err
	}
	return nil
}

func (a *Agenda) takeTurn(ctx context.Context, subject string) (Versioned[turn], error) {
	t, err := Load[turn](ctx, a.store, Ref{subject, "turn", a.topic})
	if err != nil {
		return t, err
	}
	if time.Now().Before(t.Value.Until) {
		return t, errTurnTaken
	}
	t.Value.Until, t.Value.Holder = time.Now().Add(turnLife), rand.Text()[:13]
	// Once sent, the write is seen through: a turn that nobody knows of is lost for its life.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	if err = a.store.Put(ctx, t.Next()); errors.Is(err, ErrConflict) {
		err = errTurnTaken
	}
	return t, err
}

// Earliest is the first of some times, where the zero time means never.
func Earliest(times ...time.Time) (first time.Time) {
	for _, t := range times {
		if !t.IsZero() && (first.IsZero() || t.Before(first)) {
			first = t
		}
	}
	return first
}
