package meter

import (
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// freshTicks is how long after it got an account a node doubts that the ledger
// has it. By then [Engine.CopyMissedVersions] has run.
const freshTicks = int64((repair.DriftEvery + 10*time.Minute) / tickEvery)

// cut starts every lease's totals again at the instant of mark, since the
// rebuilt counters will have all that came before. It returns the claims that
// keep room there for the requests in flight.
func (e *Engine) cut(mark func(), left map[int64]*leftLease) (inFlight []Claim, err error) {
	e.trips.Lock()
	defer e.trips.Unlock()
	err = e.documents.CopyOwed()
	orgs := e.cache.allOrgs()
	for _, o := range orgs {
		err = errors.Join(err, o.vouch())
	}
	for _, o := range orgs {
		o.mu.Lock()
	}
	mark()
	var scratch trip
	for _, o := range orgs {
		for _, l := range o.leases {
			if c, holds := l.restart(e.holder, e.now()); holds {
				inFlight = append(inFlight, c)
			}
			if l.noted > 0 && err == nil {
				err = o.describe(l, &scratch)
			}
		}
		o.stir()
		o.mu.Unlock()
	}
	for _, l := range left {
		l.spent, l.total = nil, 0
		scratch.record.Reset()
		l.describe(&scratch.record, nil, l.holder)
		err = errors.Join(err, e.journal.Append(&scratch.record))
	}
	return inFlight, errors.Join(err, e.journal.Sync())
}

// vouch journals an account that the node which changed it may have died
// without shipping, so that a key it revoked stays revoked. The repaired store
// then has the last word, whatever version it gives.
func (o *org) vouch() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.doubted = true; o.body == "" {
		return nil
	}
	ref := account.Ref(o.id)
	return o.engine.documents.Copy(rollup.Document{Scope: ref.Scope, Kind: ref.Kind, ID: ref.ID, Version: o.profile.version, Body: o.body})
}

func (l *lease) restart(holder string, now time.Time) (c Claim, holds bool) {
	l.spent, l.total, l.settled, l.recalled, l.answered, l.held, l.knownUsed = nil, 0, 0, 0, 0, 0, 0
	if holds = l.hard && l.reserved > 0; holds {
		l.seq++
		c, l.held = l.statement(holder, now), l.reserved
		c.Keep = l.reserved
	}
	l.void()
	l.due = true
	return c, holds
}
