package repair

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/background"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// An org in doubt is looked at after firstLook, and then at twice the wait each time
	// until the ledger accounts for its counters, or mostLooks have been taken.
	firstLook = 250 * time.Millisecond
	mostLooks = 9
	// maxDoubts bounds the orgs that wait for a look. Any more wait for the next audit.
	maxDoubts   = 100_000
	lookTimeout = 30 * time.Second
)

// An Aligner brings the counters of orgs to the ledger's figures, soon after this
// node has had reason to doubt them.
type Aligner struct {
	Audit
	Shipper *rollup.Shipper

	mu     sync.Mutex
	doubts map[string]doubt
}

type doubt struct {
	due   time.Time // on the real clock
	looks int
	again bool // it was doubted again during a look
}

// Doubt has an org looked at soon. It never waits.
func (a *Aligner) Doubt(org string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	d, known := a.doubts[org]
	if soon := time.Now().Add(firstLook); !known || d.due.After(soon) {
		d.due = soon
	}
	if d.looks, d.again = 0, true; known || len(a.doubts) < maxDoubts {
		a.doubts = nilmap.With(a.doubts, org, d)
	}
}

// Run looks at the orgs in doubt until ctx ends.
func (a *Aligner) Run(ctx context.Context) {
	for failing := false; background.Pause(ctx, firstLook) == nil; {
		err := a.Look(ctx, time.Now())
		if err != nil && !failing && ctx.Err() == nil {
			a.Documents.Log.Warn("cannot bring counters to the ledger's figures yet; bills do not depend on it", "error", err)
		}
		failing = err != nil
	}
}

// Look aligns the orgs that are due by a time. Those that fail stay in doubt.
func (a *Aligner) Look(ctx context.Context, by time.Time) error {
	for orgs := range slices.Chunk(a.due(by), account.PerRead) {
		unsettled, err := a.look(ctx, orgs)
		a.putOff(orgs, unsettled, err)
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *Aligner) look(ctx context.Context, orgs []string) (unsettled map[string]bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookTimeout)
	defer cancel()
	counts, err := a.read(ctx, orgs)
	if err != nil {
		return nil, err
	}
	return a.align(ctx, counts)
}

// read gives the figures of a ledger that has all of this node's journal.
func (a *Aligner) read(ctx context.Context, orgs []string) (*ledgerCounts, error) {
	if err := a.Shipper.Flush(ctx); err != nil {
		return nil, err
	}
	page, err := account.StoredAccounts(ctx, a.Documents, orgs)
	if err != nil || len(page.Accounts) == 0 {
		return &ledgerCounts{}, err
	}
	return readCounts(ctx, a.Ledger, a.Catalog(), page.Accounts, a.Now())
}

func (a *Aligner) due(by time.Time) (orgs []string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for org, d := range a.doubts {
		if !d.due.After(by) {
			d.again = false
			orgs, a.doubts[org] = append(orgs, org), d
		}
	}
	return orgs
}

func (a *Aligner) putOff(orgs []string, unsettled map[string]bool, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, org := range orgs {
		d := a.doubts[org]
		if err == nil && !d.again {
			d.looks++
		}
		// Other nodes take a second or two to settle and ship, so the first looks prove nothing.
		if d.looks >= mostLooks || (d.looks >= 4 && !unsettled[org] && err == nil) {
			delete(a.doubts, org)
		} else {
			d.due = time.Now().Add(firstLook << max(d.looks, 1))
			a.doubts[org] = d
		}
	}
}

// CreditsPaid is how much of each of an org's lots is spent, by the ledger.
func (a *Aligner) CreditsPaid(ctx context.Context, org string, lots []account.LotID) ([]int64, error) {
	counts, err := a.read(ctx, []string{org})
	paid := make([]int64, len(lots))
	for i := 0; err == nil && len(counts.orgs) > 0 && i < len(lots); i++ {
		if f := counts.of(counter.Counter{Org: org, Meter: lots[i].Meter, Window: lots[i].Window}); f != nil {
			paid[i] = f.Used()
		}
	}
	return paid, err
}

// align moves units between counters as far as is safe now, and returns the orgs that need another look.
func (a Audit) align(ctx context.Context, counts *ledgerCounts) (unsettled map[string]bool, err error) {
	unsettled = map[string]bool{}
	// Units are put on one counter, then taken off another, and a last reading tells how it went.
	for step, orgs := 0, counts.orgs; step < 3 && len(orgs) > 0; step++ {
		var names []counter.Counter
		for _, org := range orgs {
			names = append(names, counts.figures[org].WithCredits()...)
		}
		if len(names) == 0 {
			break
		}
		readings, err := a.Store.Counts(ctx, names)
		if err != nil {
			return nil, err
		}
		var (
			claims []counter.Claim
			moved  []string
		)
		for _, org := range orgs {
			figures := counts.figures[org]
			n := len(figures.WithCredits())
			more, done := figures.Step(readings[:n])
			if readings, unsettled[org] = readings[n:], !done; len(more) > 0 {
				claims, moved = append(claims, more...), append(moved, org)
			}
		}
		if err := ClaimAll(ctx, a.Store, claims); err != nil {
			return nil, err
		}
		for _, org := range moved {
			a.Moved(org)
		}
		orgs = moved
	}
	return unsettled, nil
}
