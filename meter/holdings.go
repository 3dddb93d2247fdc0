package meter

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/once"
)

// A NewHolding is all that a caller says of a holding.
type NewHolding = holding.NewHolding

// A HoldingVerdict answers [Engine.PutHolding].
type HoldingVerdict = holding.HoldingVerdict

// An AddOnEffect is what another quantity of an add-on would do to an org's holdings.
type AddOnEffect = holding.AddOnEffect

// A NoRoomError is a change to holdings that needs more than the org has.
// Nothing was changed.
type NoRoomError = holding.NoRoomError

// A HoldingState says whether a holding counts, and whether it may be changed.
type HoldingState = holding.HoldingState

// A Holding is a named unit of a gauge, as it stands.
type Holding = holding.Holding

// A Pool is some units of a gauge, and how many of them are taken.
type Pool = holding.Pool

// A HoldingQuery selects a page of holdings. An empty filter selects all.
type HoldingQuery = holding.HoldingQuery

// The states of a holding.
const (
	HoldingActive   = holding.HoldingActive
	HoldingLocked   = holding.HoldingLocked
	HoldingArchived = holding.HoldingArchived
	HoldingExpired  = holding.HoldingExpired
)

// ErrUnknownHolding is for one that never was, or has been removed.
var ErrUnknownHolding = holding.ErrUnknownHolding

// Release lowers a gauge's unnamed units, in any state of the org.
func (e *Engine) Release(ctx context.Context, ask Ask) (Verdict, error) {
	if _, err := once.MeterOf(e.Catalog(), ask); err != nil {
		return Verdict{}, err
	}
	return e.gauges.Release(ctx, ask)
}

// SetGauge records a level of unnamed units that is already a fact, even one
// past the limit. Holdings count on top of it.
func (e *Engine) SetGauge(ctx context.Context, by Origin, org, meter string, level int64) (Verdict, error) {
	return e.gauges.SetGauge(ctx, by, org, meter, level)
}

// PutHolding takes a named unit of a gauge, or replaces the parent and expiry
// of one that the org has. It is refused like a consume if there is no room.
func (e *Engine) PutHolding(ctx context.Context, by Origin, org string, wanted NewHolding) (HoldingVerdict, error) {
	return e.gauges.PutHolding(ctx, by, org, wanted)
}

// RemoveHolding frees a holding's unit, in any state of the org. Removing it
// again changes nothing. Its expired children go with it; others must go first.
func (e *Engine) RemoveHolding(ctx context.Context, by Origin, org, meter, name string) error {
	return e.gauges.RemoveHolding(ctx, by, org, meter, name)
}

// PreviewAddOn says what [Engine.SetAddOn] would do, or why it would refuse,
// and changes nothing.
func (e *Engine) PreviewAddOn(ctx context.Context, org, name string, quantity int64, archive ...string) (AddOnEffect, error) {
	return e.gauges.PreviewAddOn(ctx, org, name, quantity, archive...)
}

// SetAddOn sets how many of an add-on an org has. 0 removes it, on any plan. The
// holdings whose ids are in archive are archived in the same step.
func (e *Engine) SetAddOn(ctx context.Context, by Origin, org, name string, quantity int64, archive ...string) (Account, error) {
	return e.gauges.SetAddOn(ctx, by, org, name, quantity, archive...)
}

// LockHolding makes a holding read-only, and still counted, until it is
// unlocked. Buying capacity does not lift this lock.
func (e *Engine) LockHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.gauges.LockHolding(ctx, by, org, meter, name)
}

// UnlockHolding lifts a lock. Where the countdown has reached its own lock,
// that is a [NoRoomError].
func (e *Engine) UnlockHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.gauges.UnlockHolding(ctx, by, org, meter, name)
}

// ArchiveHolding makes a holding read-only and frees its unit and its slot. Its
// children no longer count either.
func (e *Engine) ArchiveHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.gauges.ArchiveHolding(ctx, by, org, meter, name)
}

// RestoreHolding makes an archived holding active again. Without room for it
// and all of its children, that is a [NoRoomError].
func (e *Engine) RestoreHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.gauges.RestoreHolding(ctx, by, org, meter, name)
}

// Holdings returns an org's holdings in the order of their ids.
func (e *Engine) Holdings(ctx context.Context, org string, q HoldingQuery) (holdings []Holding, next string, err error) {
	return e.gauges.Holdings(ctx, org, q)
}

// Holding reads one holding.
func (e *Engine) Holding(ctx context.Context, org, meter, name string) (Holding, error) {
	return e.gauges.Holding(ctx, org, meter, name)
}
