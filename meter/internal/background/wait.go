// Package background runs work that no request waits for: it survives panics,
// sleeps, wakes workers and gathers their items into batches.
package background

import (
	"context"
	"runtime"
	"time"
)

// Pause waits on real time, unless ctx ends first.
func Pause(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Poke wakes whoever waits on a channel with room for one, now or later.
func Poke(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// Gather waits for an item, and appends it and those that follow at once, up to
// a limit. It appends none once ctx has ended.
func Gather[T any](ctx context.Context, queue <-chan T, batch []T, limit int) []T {
	select {
	case <-ctx.Done():
		return batch
	case first := <-queue:
		batch = append(batch, first)
	}
	runtime.Gosched() // lets requests that are ready to run join in
	for len(batch) < limit {
		select {
		case next := <-queue:
			batch = append(batch, next)
		default:
			return batch
		}
	}
	return batch
}
