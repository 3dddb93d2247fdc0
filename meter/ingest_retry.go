package meter

import (
	"context"
	"maps"
	"slices"
	"time"
)

// maxRetriers keeps the batches of a whole outage from reaching the store at once.
const maxRetriers = 4

// resumeBatches must run before any new batch is opened. After one failure it
// leaves the rest to the background, so that the start waits for one timeout at most.
func (e *Engine) resumeBatches(ctx context.Context) {
	var err error
	for _, b := range slices.Collect(maps.Keys(e.batches.batches)) {
		if err != nil {
			e.retryLater(b)
		} else if err = e.carryOut(ctx, b); err != nil {
			e.log.Warn("events that the last run left are not counted yet; trying on", "error", err)
		}
	}
}

func (e *Engine) retryLater(b *batch) {
	open := &e.batches
	open.mu.Lock()
	defer open.mu.Unlock()
	if open.waiting = append(open.waiting, b); open.retriers < maxRetriers {
		open.retriers++
		go e.retryBatches()
	}
}

// retryBatches ends once none waits. A batch that fails again goes to the back.
func (e *Engine) retryBatches() {
	for pause := retryAway; e.running.Err() == nil; {
		select {
		case <-e.running.Done():
			return // the next start has them
		case <-time.After(pause):
		}
		b := e.batches.nextOrRetire()
		if b == nil {
			return
		}
		if pause = 0; e.resolveBatch(e.running, b) != nil {
			pause = retryAway
			e.retryLater(b)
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
