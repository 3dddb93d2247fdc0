package agenda

import (
	"context"
	"errors"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// Run does the jobs as they come due, until ctx ends. It leaves the nudges
// that it did not get to for the other nodes.
func (a *Agenda) Run(ctx context.Context, job Job) {
	r := runner{a, job, semaphore.NewWeighted(workers)}
	poll := time.NewTicker(PollEvery)
	defer poll.Stop()
	for failing := false; ctx.Err() == nil; {
		select {
		case <-ctx.Done():
		case <-a.nudge:
			r.startNudged(ctx)
		case <-a.hurry:
			_ = r.startDue(ctx) // the next poll reports a failure
		case <-poll.C:
			err := r.startDue(ctx)
			if err != nil && !failing && ctx.Err() == nil {
				a.log.Warn("cannot read the agenda; what is due will wait", "topic", a.topic, "error", err)
			}
			failing = err != nil
		}
	}
	_ = r.slots.Acquire(context.WithoutCancel(ctx), workers) // it cannot fail without a deadline
	HandOver(ctx, a)
}

// A runner is one node's workers on an agenda.
type runner struct {
	*Agenda
	job   Job
	slots *semaphore.Weighted
}

func (r runner) startNudged(ctx context.Context) {
	for _, subject := range Nudges(r.Agenda) {
		r.start(ctx, subject, nil)
	}
}

func (r runner) startDue(ctx context.Context) error {
	notYet := r.entry("", Present(r.Agenda).Add(time.Millisecond))
	q := docstore.ListQuery{Kind: notYet.Kind, Limit: 1} // nearly always enough to see that nothing is due
	for {
		r.startNudged(ctx)
		listCtx, cancel := context.WithTimeout(ctx, docstore.Timeout)
		docs, err := r.store.List(listCtx, q)
		cancel()
		if err != nil {
			return err
		}
		for _, doc := range docs {
			if doc.ID >= notYet.ID {
				return nil
			}
			_, subject, _ := strings.Cut(doc.ID, " ")
			r.start(ctx, subject, &docstore.Ref{Kind: doc.Kind, ID: doc.ID})
		}
		if len(docs) < q.Limit {
			return nil
		}
		q.After, q.Limit = docs[len(docs)-1].ID, entriesPerRead
	}
}

// start hands a subject to a worker, for an entry or else for a nudge.
func (r runner) start(ctx context.Context, subject string, entry *docstore.Ref) {
	if r.slots.Acquire(ctx, 1) != nil {
		return
	}
	r.mu.Lock()
	_, running := r.running[subject]
	if r.running[subject] = struct{}{}; !running && entry == nil {
		delete(r.nudged, subject)
	}
	r.mu.Unlock()
	if running {
		r.slots.Release(1)
		return
	}
	go func() {
		defer r.slots.Release(1)
		err := r.work(ctx, subject, entry)
		if err != nil && !errors.Is(err, errTurnTaken) && ctx.Err() == nil {
			r.log.Warn("a job failed and will be tried again", "topic", r.topic, "subject", subject, "error", err)
		}
		r.mu.Lock()
		delete(r.running, subject)
		_, nudgedMeanwhile := r.nudged[subject]
		r.mu.Unlock()
		if nudgedMeanwhile && err == nil {
			background.Poke(r.nudge)
		}
	}()
}

func (r runner) work(ctx context.Context, subject string, entry *docstore.Ref) error {
	ran := false
	err := r.visit(ctx, subject, entry, func(ctx context.Context, subject string) (time.Time, error) {
		ran = true
		return r.job(ctx, subject)
	})
	if !ran && entry == nil {
		r.remember(subject) // for the next poll
	}
	return err
}

// Idle reports whether nothing is due in the fleet, nor nudged or under way on this node.
// Somebody is waiting for the answer, so what is due does not wait for the next poll.
func (a *Agenda) Idle(ctx context.Context) (bool, error) {
	notYet := a.entry("", Present(a).Add(time.Millisecond))
	first, err := a.store.List(ctx, docstore.ListQuery{Kind: notYet.Kind, Limit: 1})
	a.mu.Lock()
	defer a.mu.Unlock()
	waiting := len(a.nudged) > 0 || (len(first) > 0 && first[0].ID < notYet.ID)
	if waiting && len(a.running) == 0 {
		background.Poke(a.hurry)
	}
	return err == nil && !waiting && len(a.running) == 0, err
}
