package sqlite

import (
	"context"
	"database/sql"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Overwrite writes documents in one transaction.
func (s *Store) Overwrite(ctx context.Context, docs []rollup.Document) error {
	return s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, d := range docs {
			stored, err := s.get(ctx, tx, meter.Ref{Scope: d.Scope, Kind: d.Kind, ID: d.ID})
			if err == nil && stored.Version <= d.Version {
				err = s.write(ctx, tx, d)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// RestoreReceipts writes receipts in one transaction.
func (s *Store) RestoreReceipts(ctx context.Context, receipts []meter.Receipt) error {
	return s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, r := range receipts {
			_, err := tx.ExecContext(ctx, `INSERT OR REPLACE INTO documents VALUES (?, ?, ?, ?, ?, ?)`,
				r.Scope, r.Kind, r.ID, r.Version, r.Body, s.now().Add(r.Life).Unix())
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// Forget deletes counters in one transaction.
func (s *Store) Forget(ctx context.Context, counters []meter.Counter) error {
	return s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for _, c := range counters {
			if _, err := tx.ExecContext(ctx, `DELETE FROM counters WHERE org = ? AND meter = ? AND window = ?`, c.Org, c.Meter, c.Window); err != nil {
				return err
			}
		}
		return nil
	})
}
