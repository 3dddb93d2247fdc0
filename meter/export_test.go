package meter

import (
	"context"
	"slices"
)

// Halt stops the engine as a crash would: it settles nothing.
func (e *Engine) Halt() { e.halt() }

// Tick is one second of housekeeping, now.
func (e *Engine) Tick() { e.tick() }

// Sweep is the timed re-reading of accounts, now.
func (e *Engine) Sweep(ctx context.Context) error { return e.sweep(ctx, false) }

// OpenLeases counts the orgs that have any.
func (e *Engine) OpenLeases() int { return len(e.cache.busyOrgs()) }

// Quiet reports whether no org has a round queued or under way.
func (e *Engine) Quiet() bool {
	return !slices.ContainsFunc(e.cache.busyOrgs(), func(o *org) bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		return o.underWay || o.queued != notQueued
	})
}

// Away reports whether the last round trip failed for any org.
func (e *Engine) Away() bool { return e.away.Load() }
