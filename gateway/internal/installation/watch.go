package installation

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

const listenTimeout = 10 * time.Second

var errOtherRedis = errors.New("the Redis at this address now belongs to another installation; point the address back at this installation's")

// Listen answers the nodes that ask which Redis is in use, until ctx ends.
func (m *Member) Listen(ctx context.Context) {
	for told := false; pause(ctx, listenEvery) == nil; {
		replaced, err := m.answer(ctx)
		if err != nil || ctx.Err() != nil {
			continue // others report a store that is away
		}
		if replaced && !told {
			m.Log.Error("the ledger has been given to another Redis while this node's was away, so limits are counted apart; give all nodes the same --redis")
		}
		told = replaced
	}
}

// answer reports whether this node's Redis works, and yet is no longer the ledger's.
func (m *Member) answer(ctx context.Context) (replaced bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, listenTimeout)
	defer cancel()
	r, err := readRecords(clickhouse.WithoutWaiting(ctx), m.Ledger)
	if mine := m.lastLabel(); err != nil || (r.areOf(mine) && r.answers[mine.Redis] >= r.question) {
		return false, err
	}
	mine, err := m.keepLabel(ctx)
	if err == nil && r.answers[mine.Redis] < r.question {
		err = m.record(ctx, scopeAnswer, mine.Redis, r.question, struct{}{})
	}
	return !r.areOf(mine), err
}

func (m *Member) lastLabel() label {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.label
}

// keepLabel labels a Redis that has lost its label, and refuses one with another ledger's.
func (m *Member) keepLabel(ctx context.Context) (label, error) {
	mine := m.lastLabel()
	stored, err := readLabel(ctx, m.Store)
	switch {
	case err != nil:
		return mine, err
	case stored.Version == 0:
		stored.Value = mine
		return mine, m.Store.Put(ctx, stored.Next())
	case stored.Value.Ledger != mine.Ledger:
		r, err := readRecords(clickhouse.WithoutWaiting(ctx), m.Ledger)
		if err != nil || !r.continues(stored.Value.Ledger) {
			return mine, errOtherRedis
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.label = stored.Value
	return m.label, nil
}

// Guard has a probe look at the label whenever the server or its stamp has
// changed, so that no repair begins on another installation's Redis.
func (m *Member) Guard(probe meter.Witness) meter.Witness {
	return &guardedProbe{member: m, probe: probe}
}

type guardedProbe struct {
	member *Member
	probe  meter.Witness

	mu      sync.Mutex
	checked string // the servers and stamp at the last look
	refused bool
}

func (g *guardedProbe) Testify(ctx context.Context, node string, ref meter.Ref) (meter.Testimony, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	report, err := g.probe.Testify(ctx, node, ref)
	seen := report.Servers + report.Document.Body
	if err != nil || (seen == g.checked && report.Document.Version > 0) {
		return report, err
	}
	switch _, err := g.member.keepLabel(ctx); {
	case errors.Is(err, errOtherRedis):
		if !g.refused {
			g.member.Log.Error("Redis is refused", "error", err)
		}
		g.checked, g.refused = "", true
		return meter.Testimony{}, err
	case err == nil:
		g.checked, g.refused = seen, false
	}
	return report, nil // which may tell of a loss, and would not do so again
}
