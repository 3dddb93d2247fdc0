package once

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/lease"
)

// maxRetriers keeps the batches of a whole outage from reaching the store at once.
const maxRetriers = 4

// Resume counts the batches that an earlier run left, and must run before any new batch is opened. After one failure it
// leaves the rest to the background, so that the start waits for one timeout at most.
func (w *Work) Resume(ctx context.Context) {
	var err error
	for _, b := range slices.Collect(maps.Keys(w.batches.batches)) {
		if err != nil {
			w.retryLater(b)
		} else if err = w.count(ctx, b); err != nil {
			w.Documents.Log.Warn("events that the last run left are not counted yet; trying on", "error", err)
		}
	}
}

func (w *Work) retryLater(b *batch) {
	open := &w.batches
	open.mu.Lock()
	defer open.mu.Unlock()
	if open.waiting = append(open.waiting, b); open.retriers < maxRetriers {
		open.retriers++
		go w.retryBatches()
	}
}

// retryBatches ends once none waits. A batch that fails again goes to the back.
func (w *Work) retryBatches() {
	for pause := lease.RetryAway; w.Running.Err() == nil; {
		select {
		case <-w.Running.Done():
			return // the next start has them
		case <-time.After(pause):
		}
		b := w.batches.nextOrRetire()
		if b == nil {
			return
		}
		if pause = 0; w.resolveBatch(w.Running, b) != nil {
			pause = lease.RetryAway
			w.retryLater(b)
		}
	}
}

func (open *openBatches) nextOrRetire() (b *batch) {
	open.mu.Lock()
	defer open.mu.Unlock()
	if len(open.waiting) == 0 {
		open.retriers--
		return nil
	}
	b, open.waiting[0] = open.waiting[0], nil
	open.waiting = open.waiting[1:]
	return b
}
