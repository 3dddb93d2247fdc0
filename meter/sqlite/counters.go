package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

const selectCounter = `SELECT state FROM counters WHERE org = ? AND meter = ? AND window = ?`

// Sync applies all claims in one transaction.
func (s *Store) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	now := s.now()
	s.draw(ctx, draws, now)
	if len(claims) == 0 {
		return
	}

	var recalls []meter.Signal
	err := s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, `DELETE FROM counters WHERE expires < ?`, now.Unix()); err != nil {
			return err
		}
		get, err := tx.PrepareContext(ctx, selectCounter)
		if err != nil {
			return err
		}
		defer get.Close()
		put, err := tx.PrepareContext(ctx, `INSERT INTO counters VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET state = ?4, expires = ?5`)
		if err != nil {
			return err
		}
		defer put.Close()
		for i := range claims {
			c := &claims[i]
			state, err := load(ctx, get, c.Counter)
			if err != nil {
				return err
			}
			if state.Apply(c, now) {
				recalls = append(recalls, meter.Signal{Counter: c.Counter, Recall: state.Recall})
			}
			if err := save(ctx, put, c, state, now); err != nil {
				return err
			}
		}
		return nil
	})
	for i := range claims {
		claims[i].Err = err
	}
	if err == nil {
		s.send(recalls...)
	}
}

// Counts reads counters without changing them.
func (s *Store) Counts(ctx context.Context, counters []meter.Counter) ([]meter.Reading, error) {
	readings := make([]meter.Reading, len(counters))
	for i, c := range counters {
		state, err := load(ctx, s.readCounter, c)
		if err != nil {
			return nil, err
		}
		readings[i] = state.Reading()
	}
	return readings, nil
}

func load(ctx context.Context, get *sql.Stmt, c meter.Counter) (*counter.State, error) {
	var text []byte
	err := get.QueryRowContext(ctx, c.Org, c.Meter, c.Window).Scan(&text)
	if errors.Is(err, sql.ErrNoRows) {
		return &counter.State{}, nil
	}
	if err != nil {
		return nil, err
	}
	return decodeCounter(text)
}

func save(ctx context.Context, put *sql.Stmt, c *meter.Claim, state *counter.State, now time.Time) error {
	text, err := encodeCounter(state)
	if err != nil {
		return err
	}
	_, err = put.ExecContext(ctx,
		c.Counter.Org, c.Counter.Meter, c.Counter.Window, string(text), sql.NullInt64{Int64: now.Add(c.TTL).Unix(), Valid: c.TTL > 0})
	return err
}
