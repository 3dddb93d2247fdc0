package meter

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A NoRoomError is a change to holdings that needs more than the org has.
// Nothing was changed.
type NoRoomError struct {
	Refusal // that a consume of the first gauge to fall short would get
	// Shortfall is how many more units would let it through, by meter.
	Shortfall map[string]int64
}

func (e *NoRoomError) Error() string {
	var missing []string
	for _, meter := range slices.Sorted(maps.Keys(e.Shortfall)) {
		missing = append(missing, fmt.Sprintf("%d more %s", e.Shortfall[meter], meter))
	}
	return "The org needs " + strings.Join(missing, ", ") + " for this."
}

// admit weighs a holding that was just edited, and refuses it if that takes
// more from a pool than the pool has. One that did not count before is the newest.
func (inv *inventory) admit(h *holding) error {
	s, before := h.stock, map[*stock]int64{}
	for _, other := range inv.stocks {
		before[other] = other.pooled
	}
	if !h.counted {
		if refusal, refused := inv.rights.refuseWork(s.meter); refused {
			return &RefusedError{refusal}
		}
		if s.vacant[inv.cat.AddOn(h.AddOn)] == 0 {
			h.AddOn = ""
		}
		s.Value.Holdings = append(s.without(h), h)
	}
	inv.weigh()
	grew := func(s *stock) bool { return s.pooled > before[s] }
	if slot := inv.vacantSlot(s); inv.lacksRoom(grew) != nil && h.AddOn == "" && slot != nil {
		h.AddOn = slot.Name // its children may fit in the bundle
		inv.weigh()
	}
	return inv.lacksRoom(grew)
}

// lacksRoom is a [NoRoomError] if any of the gauges that matter is past its limit.
func (inv *inventory) lacksRoom(matters func(*stock) bool) error {
	var lack *NoRoomError
	for _, s := range inv.stocks {
		if s.shortfall() == 0 || !matters(s) {
			continue
		}
		if lack == nil {
			lack = &NoRoomError{Refusal: *inv.rights.refuseGauge(s.meter)}
		}
		lack.Shortfall = with(lack.Shortfall, s.meter.Name, s.shortfall())
	}
	if lack == nil {
		return nil
	}
	return lack
}

// LockHolding makes a holding read-only, and still counted, until it is
// unlocked. Buying capacity does not lift this lock.
func (e *Engine) LockHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
		if h.State == HoldingArchived {
			return isArchived(h)
		}
		if h.State == HoldingActive || h.ByCountdown {
			inv.move(by, actionLock, h, HoldingLocked)
		}
		return nil
	})
}

// UnlockHolding lifts a lock. Where the countdown has reached its own lock,
// that is a [NoRoomError].
func (e *Engine) UnlockHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
		switch {
		case h.State == HoldingArchived:
			return isArchived(h)
		case inv.due(h.locksAt()):
			return inv.lacksRoom(func(s *stock) bool { return s == h.stock })
		case h.State == HoldingLocked:
			inv.move(by, actionUnlock, h, HoldingActive)
		}
		return nil
	})
}

// ArchiveHolding makes a holding read-only and frees its unit and its slot. Its
// children no longer count either.
func (e *Engine) ArchiveHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
		inv.archive(by, h)
		return nil
	})
}

func (inv *inventory) archive(by Origin, h *holding) {
	if h.State != HoldingArchived {
		inv.move(by, actionArchive, h, HoldingArchived)
	}
}

// RestoreHolding makes an archived holding active again. Without room for it
// and all of its children, that is a [NoRoomError].
func (e *Engine) RestoreHolding(ctx context.Context, by Origin, org, meter, name string) (Holding, error) {
	return e.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
		if h.State != HoldingArchived {
			return nil
		}
		inv.move(by, actionRestore, h, HoldingActive)
		return inv.admit(h)
	})
}

func (e *Engine) moveHolding(ctx context.Context, by Origin, org, meter, name string, move func(*inventory, *holding) error) (Holding, error) {
	var h *holding
	inv, err := e.changeInventory(ctx, by, org, func(inv *inventory) (err error) {
		if h, err = inv.find(meter, name); err != nil {
			return err
		}
		return move(inv, h)
	})
	if err != nil {
		return Holding{}, err
	}
	return inv.show(h), nil
}

func isArchived(h *holding) error {
	return &FieldError{"name", h.id() + " is archived; restore it first"}
}
