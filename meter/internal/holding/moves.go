package holding

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// A NoRoomError is a change to holdings that needs more than the org has.
// Nothing was changed.
type NoRoomError struct {
	account.Refusal // that a consume of the first gauge to fall short would get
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
		if refusal, refused := account.RefuseWork(inv.rights, s.meter); refused {
			return &account.RefusedError{Refusal: refusal}
		}
		if s.vacant[inv.cat.AddOn(h.AddOn)] == 0 {
			h.AddOn = ""
		}
		s.holdings = append(s.without(h), h)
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
			lack = &NoRoomError{Refusal: *refuseGauge(inv.rights, s.meter)}
		}
		lack.Shortfall = nilmap.With(lack.Shortfall, s.meter.Name, s.shortfall())
	}
	if lack == nil {
		return nil
	}
	return lack
}

// LockHolding makes a holding read-only, and still counted, until it is
// unlocked. Buying capacity does not lift this lock.
func (gs *Gauges) LockHolding(ctx context.Context, by account.Origin, org, meter, name string) (Holding, error) {
	return gs.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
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
func (gs *Gauges) UnlockHolding(ctx context.Context, by account.Origin, org, meter, name string) (Holding, error) {
	return gs.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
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
func (gs *Gauges) ArchiveHolding(ctx context.Context, by account.Origin, org, meter, name string) (Holding, error) {
	return gs.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
		inv.archive(by, h)
		return nil
	})
}

func (inv *inventory) archive(by account.Origin, h *holding) {
	if h.State != HoldingArchived {
		inv.move(by, actionArchive, h, HoldingArchived)
	}
}

// RestoreHolding makes an archived holding active again. Without room for it
// and all of its children, that is a [NoRoomError].
func (gs *Gauges) RestoreHolding(ctx context.Context, by account.Origin, org, meter, name string) (Holding, error) {
	return gs.moveHolding(ctx, by, org, meter, name, func(inv *inventory, h *holding) error {
		if h.State != HoldingArchived {
			return nil
		}
		inv.move(by, actionRestore, h, HoldingActive)
		return inv.admit(h)
	})
}

func (gs *Gauges) moveHolding(ctx context.Context, by account.Origin, org, meter, name string, move func(*inventory, *holding) error) (Holding, error) {
	var h *holding
	inv, err := gs.changeInventory(ctx, by, org, func(inv *inventory) (err error) {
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
	return &account.FieldError{Field: "name", Reason: h.id() + " is archived; restore it first"}
}
