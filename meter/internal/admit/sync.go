package admit

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	syncWorkers = 4
	orgsPerTrip = 128
)

// A visit is one org's part in a round trip.
type visit struct {
	org     *org
	round   lease.Round
	flushes []chan error
}

// syncOrgs takes the rounds of many orgs to the store together.
func (g *Gate) syncOrgs(ctx context.Context) {
	var (
		orgs   []*org
		visits []visit
		batch  lease.Batch
		fx     effects
	)
	for {
		if orgs = g.queue.pop(ctx, orgs[:0], orgsPerTrip); len(orgs) == 0 {
			return
		}
		g.trips.RLock()
		visits = visits[:0]
		batch.Reset()
		for _, o := range orgs {
			if v, begun := g.beginRound(o, &batch, &fx); begun {
				visits = append(visits, v)
			}
		}
		sent := len(batch.Claims) + len(batch.Draws)
		if sent > 0 {
			g.metrics.rounds.Inc()
			g.metrics.claims.Add(float64(sent))
			storeCtx, cancel := context.WithTimeout(ctx, docstore.Timeout)
			g.Store.Sync(storeCtx, batch.Claims, batch.Draws)
			cancel()
		}
		var err error
		for i := range visits {
			err = cmp.Or(g.endRound(&visits[i], &batch, &fx), err)
		}
		g.trips.RUnlock()
		if (sent > 0 || err != nil) && !errors.Is(err, lease.ErrUndescribed) { // the journal reports its own trouble
			g.noteOutcome(ctx, err)
		}
	}
}

func (g *Gate) beginRound(o *org, batch *lease.Batch, fx *effects) (v visit, begun bool) {
	g.step(o, fx, func(m *lease.Machine) {
		m.Describe(1, &fx.Notes)
		_ = g.write(fx) // a lease that stays undescribed fails the round
		if v.round, begun = m.BeginRound(batch, g.time()); begun {
			v.org, v.flushes, o.State.flushes = o, o.State.flushes, nil
		}
	})
	return v, begun
}

func (g *Gate) endRound(v *visit, batch *lease.Batch, fx *effects) (err error) {
	g.step(v.org, fx, func(m *lease.Machine) {
		err = m.EndRound(&v.round, batch, g.time(), time.Since(g.started), &fx.Effects)
	})
	for _, done := range v.flushes {
		done <- err
	}
	return err
}

func (g *Gate) noteOutcome(ctx context.Context, err error) {
	if err != nil {
		g.metrics.failures.Inc()
	}
	switch wasAway := g.away.Swap(err != nil); {
	case err != nil && !wasAway && ctx.Err() == nil && !g.Expected(err):
		cause := "the store does not answer"
		if refusal, refused := errors.AsType[*rollup.WriteRefusal](err); refused {
			cause = refusal.Cause
		}
		g.Log.Warn("cannot count, since "+cause+"; hard quotas spend their leases and then refuse, or pass where the catalog says so", "error", err)
	case err == nil && wasAway:
		g.Log.Info("the store answers again")
	}
}
