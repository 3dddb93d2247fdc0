package installation

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/clickhouse"
)

const (
	// listenEvery is how often a running node looks for a question, and answerPatience how long one waits for its answer.
	listenEvery    = time.Second
	answerPatience = 4 * listenEvery
	pollEvery      = 100 * time.Millisecond
)

// A Member is one node's place in its installation.
type Member struct {
	Node
	Store  meter.Store
	Ledger *clickhouse.Ledger
	Now    func() time.Time
	Log    *slog.Logger

	mu    sync.Mutex
	label label
}

// Join refuses stores that do not belong together. Otherwise it has each say that
// they do, and returns the ledger's id. Nothing else may use the ledger meanwhile.
func (m *Member) Join(ctx context.Context) (ledgerID string, err error) {
	stored, err := readLabel(ctx, m.Store)
	if err != nil {
		return "", err
	}
	// The usual start must not wait for a replica that is away.
	r, err := readRecords(clickhouse.WithoutWaiting(ctx), m.Ledger)
	if err == nil && r.areOf(stored.Value) && m.check(stored.Value, r) == nil {
		m.label = stored.Value
		return m.label.Ledger, clickhouse.Bind(ctx, m.Ledger, m.label.Ledger)
	}
	if err := Check(ctx, m.Node, m.Store, m.Ledger); err != nil {
		return "", err
	}
	if ledgerID, err = m.BindLedger(ctx); err != nil {
		return "", err
	}
	return ledgerID, m.claimRedis(ctx, ledgerID)
}

// BindLedger gives the ledger an id if it has none, and from then on refuses any server without it.
func (m *Member) BindLedger(ctx context.Context) (id string, err error) {
	r, err := readRecords(ctx, m.Ledger)
	if err == nil && len(r.ids) == 0 {
		r.ids = []string{rand.Text()}
		err = m.record(ctx, rollup.LedgerScope, r.ids[0], 1, struct{}{})
	}
	if err != nil {
		return "", err
	}
	return r.ids[0], clickhouse.Bind(ctx, m.Ledger, r.ids[0])
}

// claimRedis looks again and again, since other nodes may be doing the same.
func (m *Member) claimRedis(ctx context.Context, ledgerID string) error {
	var (
		question int64
		asked    time.Time
	)
	for {
		// Redis is read first because it is written last: its ledger is then known.
		stored, err := readLabel(ctx, m.Store)
		if err != nil {
			return err
		}
		r, err := readRecords(ctx, m.Ledger)
		if err = cmp.Or(err, m.check(stored.Value, r)); err != nil {
			return err
		}
		switch {
		case r.areOf(stored.Value):
			m.label = stored.Value
			return nil
		case r.inUse.Version > 0 && question == 0:
			question, asked = r.question+1, time.Now()
			err = m.record(ctx, scopeQuestion, scopeQuestion, question, struct{}{})
		case question > 0 && r.answeredBesides(stored.Value.Redis, question):
			// A node labels an emptied Redis again before it answers.
			if now, err := readLabel(ctx, m.Store); err != nil || now.Value == stored.Value {
				return cmp.Or(err, errRedisInUse)
			}
		case question == 0 || time.Since(asked) > answerPatience:
			err = m.takeOver(ctx, stored, r, ledgerID)
		default:
			err = pause(ctx, pollEvery)
		}
		if err != nil && !errors.Is(err, meter.ErrConflict) {
			return err
		}
	}
}

// takeOver makes this Redis the ledger's.
func (m *Member) takeOver(ctx context.Context, stored meter.Versioned[label], r records, ledgerID string) error {
	if !slices.Contains(r.ids, stored.Value.Ledger) {
		stored.Value = label{Ledger: ledgerID, Redis: rand.Text()}
		if err := m.Store.Put(ctx, stored.Next()); err != nil {
			return err
		}
	} else if slices.Contains(r.redises, stored.Value.Redis) {
		// Another has been in use since, so this one is behind. Without its stamp it is repaired.
		stamp, err := meter.Load[struct{}](ctx, m.Store, stampRef)
		if err == nil && stamp.Version > 0 {
			err = m.Store.Put(ctx, stamp.Removal())
		}
		if err != nil {
			return err
		}
	}
	return m.record(ctx, scopeRedis, stored.Value.Redis, r.inUse.Version+1, redisRecord{m.Namespace})
}

func (m *Member) record(ctx context.Context, scope, id string, version int64, value any) error {
	body, _ := json.Marshal(value) // strings always encode
	doc := rollup.Document{Kind: rollup.InstallationKind, Scope: scope, ID: id, Version: version, Body: string(body)}
	if err := m.Ledger.Write(ctx, &rollup.Batch{Written: m.Now(), Documents: []rollup.Document{doc}}); err != nil {
		return fmt.Errorf("tell ClickHouse which installation it belongs to: %w", err)
	}
	return nil
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
