package repair

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/agenda"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/memo"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Store is the store that the nodes share, but for its signals.
type Store interface {
	docstore.Store
	Sync(ctx context.Context, claims []counter.Claim, draws []rate.Draw)
	Counts(ctx context.Context, counters []counter.Counter) ([]counter.Reading, error)
	Mark(ctx context.Context, attempt string, marks []memo.Mark) error
	Overwrite(ctx context.Context, docs []rollup.Document) error
	Forget(ctx context.Context, counters []counter.Counter) error
	Ping(ctx context.Context) error
}

// Sync checks the store before it believes that a hard quota has less use than it had, or none.
func (g *Guard) Sync(ctx context.Context, claims []counter.Claim, draws []rate.Draw) {
	err := ErrUnderRepair
	if g.all.isOpen() {
		g.Store.Sync(ctx, claims, draws)
		if err = g.believe(ctx, claims); err == nil {
			return
		}
	}
	for i := range claims {
		claims[i].Err = err
	}
	for i := range draws {
		draws[i].Err = err
	}
}

// believe takes an unused counter on trust when no check can be made, as while
// one primary of a Cluster is away. It never takes one that has fallen.
func (g *Guard) believe(ctx context.Context, claims []counter.Claim) error {
	unused, fallen := false, false
	for i := range claims {
		if c := &claims[i]; c.Err == nil && c.Award.Held > 0 {
			unused, fallen = unused || c.Award.Count.Used == 0, fallen || c.Award.Count.Used < c.LastUsed
		}
	}
	if !unused && !fallen {
		return nil
	}
	if err := g.check(ctx); fallen || errors.Is(err, ErrUnderRepair) {
		return err
	}
	return nil
}

// Get checks the store before it believes it, which keeps a revoked key or token out of every cache.
func (g *Guard) Get(ctx context.Context, refs ...docstore.Ref) (docs []rollup.Document, err error) {
	needed := &g.all
	if slices.ContainsFunc(refs, func(r docstore.Ref) bool { return r.Kind == docstore.ReceiptKind }) {
		needed = &g.memos
	}
	err = needed.pass(ctx, func() error {
		if docs, err = g.Store.Get(ctx, refs...); err != nil || len(refs) == 0 || g.needNoCheck(refs[0].Kind, docs) {
			return err
		}
		return g.checkFor(ctx, needed)
	})
	return docs, err
}

func (g *Guard) needNoCheck(kind string, docs []rollup.Document) bool {
	switch kind {
	case docstore.ReceiptKind:
		return len(docs) == 1 && docs[0].Version == 0 // a receipt is written next, and that is checked
	case account.KindKey:
		return !slices.ContainsFunc(docs, func(d rollup.Document) bool { return d.Version == 0 }) // they only point at accounts
	default:
		return kind == g.unchecked
	}
}

func isReceipt(d rollup.Document) bool { return d.Kind == docstore.ReceiptKind }

// Put checks the store first. Since writes are compare-and-set, none that was
// worked out from a store that had lost data gets into one.
func (g *Guard) Put(ctx context.Context, docs ...rollup.Document) error {
	if len(docs) == 1 && isReceipt(docs[0]) {
		return g.thenCheck(ctx, func() error { return g.Store.Put(ctx, docs...) })
	}
	return g.PutThen(ctx, docs, func(...rollup.Document) {})
}

// PutThen makes the guard a [docstore.FencedStore].
func (g *Guard) PutThen(ctx context.Context, docs []rollup.Document, journal func(...rollup.Document)) error {
	if len(docs) == 1 && isReceipt(docs[0]) {
		return g.Fenced(func(f Fence) error {
			if err := g.Put(ctx, docs...); err != nil {
				return err
			}
			return f.Journal(func() error {
				journal(docs...)
				return nil
			})
		})
	}
	needed := &g.all
	if slices.ContainsFunc(docs, isReceipt) {
		needed = &g.memos
	}
	return needed.pass(ctx, func() error {
		g.journaling.RLock()
		defer g.journaling.RUnlock()
		err := g.checkFor(ctx, needed)
		if err == nil {
			err = g.Store.Put(ctx, docs...)
		}
		if err == nil {
			journal(docs...)
		}
		return err
	})
}

// List checks the store too, but not for an agenda, whose next poll finds what this one missed.
func (g *Guard) List(ctx context.Context, q docstore.ListQuery) (docs []rollup.Document, err error) {
	err = g.all.pass(ctx, func() error {
		if docs, err = g.Store.List(ctx, q); err != nil || strings.HasPrefix(q.Kind, agenda.KindDue) {
			return err
		}
		return g.check(ctx)
	})
	return docs, err
}

// Counts checks the store before it believes it.
func (g *Guard) Counts(ctx context.Context, counters []counter.Counter) (readings []counter.Reading, err error) {
	err = g.all.pass(ctx, func() error {
		if readings, err = g.Store.Counts(ctx, counters); err != nil {
			return err
		}
		return g.check(ctx)
	})
	return readings, err
}

// Mark checks the store before it believes it. What follows from the answer needs a [Fence].
func (g *Guard) Mark(ctx context.Context, attempt string, marks []memo.Mark) error {
	return g.thenCheck(ctx, func() error { return g.Store.Mark(ctx, attempt, marks) })
}

// thenCheck is for a write that asks whether it is the first. A store that has
// lost data says yes too often, so it is believed only if it is whole afterwards.
func (g *Guard) thenCheck(ctx context.Context, write func() error) error {
	return g.memos.pass(ctx, func() error {
		if err := write(); err != nil {
			return err
		}
		return g.checkFor(ctx, &g.memos)
	})
}

// Ping fails during a repair.
func (g *Guard) Ping(ctx context.Context) error {
	if !g.all.isOpen() {
		return ErrUnderRepair
	}
	return g.Store.Ping(ctx)
}
