package meter

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// org is this node's state for one org. One lock covers all of it, which is
// what lets a request take several quotas and a rate token, or none of them.
type org struct {
	engine *Engine
	id     string

	inFlight atomic.Int64
	// With these a tick passes over an org that has nothing to do, without its lock.
	restsUntil atomic.Int64 // a tick
	needs      atomic.Int64 // the oldest journal segment that it did at its last tick

	mu        sync.Mutex
	view      *view
	seen      int64 // the tick of the latest request
	forgotten bool
	dormant   bool // sweeps pass it over, so its account is read before its next request
	doubted   bool // the store was repaired, and may have other contents under the same version
	leases    []*lease
	waiting   []*Ticket // in order of arrival
	rate      rateLease
	syncState

	profile   *profile // nil until its account is first read
	keys      []cachedKey
	body      string          // the account as it is stored, while the ledger may lack it
	installed int64           // the tick at which it got that version
	alarms    map[Counter]int // how many thresholds this node has seen each pass, under this view
	intents   map[Ref]int64   // by its document: the journal segment of each that is unresolved
}

// setAccount puts a stored account in force, unless the org has that version or a
// later one. If it is unreadable the org keeps the one that it has, as in an outage.
func (o *org) setAccount(doc rollup.Document) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.dormant = false
	known := o.profile != nil && doc.Version <= o.profile.version && !o.doubted && !docstore.IsDamaged(doc)
	if o.forgotten || doc.Version == 0 || known {
		return nil
	}
	stored, err := account.Decode(doc)
	if err != nil {
		return err
	}
	o.profile, o.view = o.engine.cache.profileOf(stored.Value, doc.Version), nil
	o.body, o.installed, o.doubted = doc.Body, o.engine.ticks.Load(), false
	o.setKeys(stored.Value.Keys)
	return nil
}

func (o *org) setKeys(keys []Key) {
	old := o.keys
	o.keys = make([]cachedKey, len(keys))
	for i, k := range keys {
		o.keys[i] = cachedKey{org: o, id: k.ID, expires: k.ExpiresAt, revoked: !k.RevokedAt.IsZero(), hash: account.HashOf(&k)}
	}
	o.engine.cache.replaceKeys(old, o.keys)
}

// leaseFor returns the open lease on a quota's counter, on that quota's basis.
func (o *org) leaseFor(q *quotaView) *lease {
	o.stir()
	for _, l := range o.leases {
		if l.quota == q {
			return l
		}
	}
	counter, ends, span := Counter{Org: o.id, Meter: q.meter.Name, Window: q.window}, q.Window.End, q.Per.Span()
	if q.lot != nil {
		counter.Window, ends, span = q.lot.Window, account.ForgottenAt(q.lot), 0
	}
	var l *lease
	if i := slices.IndexFunc(o.leases, func(l *lease) bool { return l.counter == counter && l.twin == q.twin }); i >= 0 {
		if l = o.leases[i]; q.twin {
			l.void() // without credits in between, the allowance may have been spent behind its back
		}
	} else {
		l = &lease{counter: counter, twin: q.twin, ends: ends, span: span, number: o.engine.serial.Add(1)}
		if o.leases = append(o.leases, l); len(o.leases) == 1 {
			o.needs.Store(o.engine.journal.Segment())
			o.engine.cache.setBusy(o, true)
		}
	}
	l.rebase(q)
	return l
}

// stir has the next tick look at the org.
func (o *org) stir() {
	if o.restsUntil.Load() != 0 {
		o.restsUntil.Store(0)
	}
}
