package sqlite

import (
	"context"
	"database/sql"

	"github.com/tollgate-gw/tollgate/meter"
)

// Mark sets all marks in one transaction.
func (s *Store) Mark(ctx context.Context, attempt string, marks []meter.Mark) error {
	for i := range marks {
		marks[i].Owner = attempt
	}
	return s.mark(ctx, marks, false)
}

// RestoreMarks sets all marks in one transaction.
func (s *Store) RestoreMarks(ctx context.Context, marks []meter.Mark) error {
	return s.mark(ctx, marks, true)
}

// mark takes each mark's attempt from Owner, and leaves the answer there.
func (s *Store) mark(ctx context.Context, marks []meter.Mark, replace bool) error {
	now := s.now()
	return s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		// More go than are added, and no more, so no one write is slow.
		_, err := tx.ExecContext(ctx, `DELETE FROM marks WHERE digest IN (SELECT digest FROM marks WHERE expires < ? LIMIT ?)`, now.Unix(), 2*len(marks))
		if err != nil {
			return err
		}
		// A mark that has expired is as good as gone, whether or not its row is.
		mark, err := tx.PrepareContext(ctx, `
			INSERT INTO marks VALUES (?1, ?2, ?3)
			ON CONFLICT DO UPDATE SET attempt = iif(?4 OR expires < ?5, ?2, attempt), expires = iif(?3 IS NULL OR expires < ?5, ?3, expires)
			RETURNING attempt`)
		if err != nil {
			return err
		}
		defer mark.Close()
		for i := range marks {
			m, attempt := &marks[i], marks[i].Owner
			expires := sql.NullInt64{Int64: now.Add(meter.MarkLife).Unix(), Valid: !m.Keep}
			if err := mark.QueryRowContext(ctx, m.Digest[:], attempt, expires, replace, now.Unix()).Scan(&m.Owner); err != nil {
				return err
			}
			m.First = m.Owner == attempt
		}
		return nil
	})
}
