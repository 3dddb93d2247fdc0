package sqlite

import (
	"context"
	"database/sql"

	"github.com/tollgate-gw/tollgate/meter"
)

// Mark sets all marks in one transaction.
func (s *Store) Mark(ctx context.Context, attempt string, marks []meter.Mark) error {
	now := s.now()
	return s.db.Write(ctx, func(tx *sql.Tx) error {
		// More go than are added, and no more, so no one write is slow.
		_, err := tx.ExecContext(ctx, `DELETE FROM marks WHERE digest IN (SELECT digest FROM marks WHERE expires < ? LIMIT ?)`, now.Unix(), 2*len(marks))
		if err != nil {
			return err
		}
		mark, err := tx.PrepareContext(ctx, `
			INSERT INTO marks VALUES (?1, ?2, ?3)
			ON CONFLICT DO UPDATE SET expires = iif(?3 IS NULL, NULL, expires) RETURNING attempt = ?2`)
		if err != nil {
			return err
		}
		defer mark.Close()
		each := context.WithoutCancel(ctx) // the transaction watches ctx; to do so for each row takes a goroutine
		for i := range marks {
			m := &marks[i]
			expires := sql.NullInt64{Int64: now.Add(meter.MarkLife).Unix(), Valid: !m.Keep}
			if err := mark.QueryRowContext(each, m.Digest[:], attempt, expires).Scan(&m.First); err != nil {
				return err
			}
		}
		return nil
	})
}
