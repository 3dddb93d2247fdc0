package admit

import (
	"errors"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
)

// Leases may keep one journal segment for so many orgs, up to a limit. Many would
// fill each segment if all were described in it again.
const (
	orgsPerSegment  = 4096
	maxSegmentsKept = 3
)

// Tick is one second of housekeeping. It settles what was spent, gives back idle
// leases, and lets the journal drop the segments that nothing here needs, up to one that others do.
func (g *Gate) Tick(needed int64) {
	g.ticks.Add(1)
	t, segment, orgs := g.time(), g.Journal.Segment(), g.busyOrgs()
	wanted, keep := segment, min(segment, needed)
	if g.Journal.Err() == nil {
		wanted -= int64(min(len(orgs)/orgsPerSegment, maxSegmentsKept))
	}
	var fx effects
	for _, o := range orgs {
		if t.Tick >= o.State.restsUntil.Load() || o.State.needs.Load() < wanted {
			g.tickOrg(o, t, wanted, &fx)
		}
		keep = min(keep, o.State.needs.Load())
	}
	// A tick late, by when the notes that replace an old segment's are on disk.
	g.Journal.KeepFrom(min(keep, g.keep.Swap(keep)))
}

// tickOrg notes the org's leases and intents again if they need a segment before the wanted one.
func (g *Gate) tickOrg(o *org, t lease.Time, wanted int64, fx *effects) {
	g.step(o, fx, func(m *lease.Machine) {
		needs := g.Journal.Segment()
		m.Describe(wanted, &fx.Notes)
		_ = g.write(fx) // otherwise their old segment is kept
		for in := range o.State.intents {
			if in.segment < wanted {
				_ = g.writeIntent(in, fx)
			}
			needs = min(needs, in.segment)
		}
		o.State.needs.Store(min(needs, m.OldestSegment()))
		o.State.restsUntil.Store(m.Tick(t, &fx.Effects))
	})
}

// Checkpoint starts every lease's totals again at the instant at which it calls mark,
// since rebuilt counters will have all that came before. left is an earlier run's
// leases, if they are not settled yet. It returns the claims that keep room in those
// counters for the requests in flight.
func (g *Gate) Checkpoint(mark func(), left lease.Leftovers) (inFlight []counter.Claim, err error) {
	g.trips.Lock()
	defer g.trips.Unlock()
	err = errors.Join(g.Accounts.Documents.CopyOwed(), g.Callers.CopyRecent())
	orgs := g.Callers.All()
	for _, o := range orgs {
		o.State.mu.Lock()
	}
	mark()
	var fx effects
	g.mu.Lock()
	g.unclosed.Close(&fx.Notes)
	g.mu.Unlock()
	err = errors.Join(err, g.write(&fx))
	for _, o := range orgs {
		g.stepLocked(o, &fx, func(m *lease.Machine) {
			inFlight = append(inFlight, m.Restart(g.Now(), &fx.Notes)...)
			err = errors.Join(err, g.write(&fx))
		})
		o.State.mu.Unlock()
	}
	for number := range left {
		left.Restart(number, &fx.Notes)
		err = errors.Join(err, g.write(&fx))
	}
	return inFlight, errors.Join(err, g.Journal.Sync())
}
