package billing

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
)

// The lock only saves work: the outbox keeps two reporters from doing harm. So
// it can be simple. Its holder rewrites it now and then, and a node that sees
// it stand still takes it over, which needs no agreement between clocks.
const (
	lockRenewEvery = 500 * time.Millisecond
	lockAbandoned  = 3 * time.Second
	lockPollEvery  = 50 * time.Millisecond
)

var lockRef = meter.Ref{Kind: kindLock, ID: "report"}

type lockState struct {
	Holder    string    `json:"holder,omitempty"`
	LastRound time.Time `json:"last_round,omitzero"` // when the last finished round began
}

// withLock runs round once no other node is running one.
func (r *Reporter) withLock(ctx context.Context, round func(*lockState) error) error {
	lock, err := r.takeLock(ctx)
	if err != nil {
		return err
	}
	state, done := lock.Value, make(chan error)
	go func() { done <- meter.Guard(r.cfg.Log, func() error { return round(&state) }) }()
	renew := time.NewTicker(lockRenewEvery)
	defer renew.Stop()
	for {
		select {
		case <-renew.C:
			r.writeLock(ctx, &lock)
		case err := <-done:
			lock.Value = lockState{LastRound: state.LastRound}
			r.writeLock(context.WithoutCancel(ctx), &lock)
			return err
		}
	}
}

// writeLock may fail: the lock is then taken over, at worst early.
func (r *Reporter) writeLock(ctx context.Context, lock *meter.Versioned[lockState]) {
	ctx, cancel := context.WithTimeout(ctx, lockAbandoned)
	defer cancel()
	if r.documents.Store.Put(ctx, lock.Next()) != nil {
		lock.Version--
	}
}

func (r *Reporter) takeLock(ctx context.Context) (meter.Versioned[lockState], error) {
	var (
		seen   int64
		seenAt time.Time
	)
	for {
		brief, cancel := context.WithTimeout(ctx, lockAbandoned)
		lock, err := meter.Load[lockState](brief, r.documents.Store, lockRef)
		if lock.Version != seen {
			seen, seenAt = lock.Version, time.Now()
		}
		free := err == nil && (lock.Value.Holder == "" || time.Since(seenAt) >= lockAbandoned)
		if free {
			lock.Value.Holder = rand.Text()
			err = r.documents.Store.Put(brief, lock.Next())
		}
		cancel()
		if (free || err != nil) && !errors.Is(err, meter.ErrConflict) {
			return lock, err
		}
		if err := meter.Pause(ctx, lockPollEvery); err != nil {
			return lock, err
		}
	}
}
