package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/internal/rate"
)

const (
	// maxBuckets are kept in memory. One that has dropped out is read again.
	maxBuckets = 100_000
	// A bucket that refills within quickRefill is not stored: a restart gives it little that the wait would not.
	quickRefill = 5 * time.Second
	// maxUnstored is how much of a slower rate a crash can forget. It spares a busy org a write for each draw.
	maxUnstored = 100 * time.Millisecond
)

// A bucket is a rate limit in memory, and what the file has of it. Store.mu guards it.
type bucket struct {
	*rate.Bucket
	org             string
	current, stored debt
}

// A debt is when a bucket will be full again, at the rate of its last draw.
type debt struct {
	until    time.Time
	interval time.Duration
}

func (b *bucket) needsStoring(burst int64, now time.Time) bool {
	fileHasDebt := b.stored.until.After(now)
	switch {
	case fileHasDebt && b.stored.interval != b.current.interval:
		return true
	case burst <= int64(quickRefill/b.current.interval):
		return false
	case fileHasDebt:
		return b.current.until.Sub(b.stored.until) >= maxUnstored
	default:
		return b.current.until.Sub(now) >= maxUnstored
	}
}

// draw answers from memory, but only once what a restart must not forget is on disk.
func (s *Store) draw(ctx context.Context, draws []meter.Draw, now time.Time) {
	var changed []*bucket
	for i := range draws {
		d := &draws[i]
		var b *bucket
		if b, d.Err = s.bucket(ctx, d.Org); d.Err != nil {
			continue
		}
		s.mu.Lock()
		b.Draw(d, now)
		if b.current = (debt{now.Add(d.Debt), d.Interval}); b.needsStoring(d.Burst, now) {
			changed = append(changed, b)
		}
		s.mu.Unlock()
	}
	if len(changed) > 0 {
		// The answers are right without it, the next draw tries again, and Ping tells of a full disk.
		_ = s.storeBuckets(ctx, changed, now)
	}
}

func (s *Store) bucket(ctx context.Context, org string) (*bucket, error) {
	if b, cached := s.buckets.Get(org); cached {
		return b, nil
	}
	b := &bucket{Bucket: &rate.Bucket{}, org: org}
	var (
		state []byte
		until int64
	)
	err := s.db.Reader.QueryRowContext(ctx, `SELECT state, full_at, interval FROM rates WHERE org = ?`, org).Scan(&state, &until, &b.stored.interval)
	if err == nil {
		b.stored.until = time.UnixMicro(until)
		b.Bucket, err = rate.Decode(state)
	}
	if err != nil && !errors.Is(err, sql.ErrNoRows) {
		return nil, err
	}
	if first, raced, _ := s.buckets.PeekOrAdd(org, b); raced {
		return first, nil
	}
	return b, nil
}

func (s *Store) storeBuckets(ctx context.Context, buckets []*bucket, now time.Time) error {
	written := make([]debt, len(buckets))
	err := s.transact(ctx, func(ctx context.Context, tx *sql.Tx) error {
		for i, b := range buckets {
			s.mu.Lock() // read in its turn, so that no write undoes a later draw's
			state := rate.Encode(b.Bucket)
			written[i] = b.current
			s.mu.Unlock()
			_, err := tx.ExecContext(ctx, `INSERT OR REPLACE INTO rates VALUES (?, ?, ?, ?)`, b.org, state, written[i].until.UnixMicro(), int64(written[i].interval))
			if err != nil {
				return err
			}
		}
		// More go than are added, and no more, so no one write is slow.
		_, err := tx.ExecContext(ctx, `DELETE FROM rates WHERE org IN (SELECT org FROM rates WHERE full_at <= ? LIMIT ?)`, now.UnixMicro(), 2*len(buckets))
		return err
	})
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, b := range buckets {
		b.stored = written[i]
	}
	return nil
}
