package meter

import (
	"context"
	"slices"
	"time"
)

// The audit actions of holdings. Notices follow from the first two.
const (
	actionLock      = "holding.lock"
	actionArchive   = "holding.archive"
	actionUnlock    = "holding.unlock"
	actionRestore   = "holding.restore"
	actionPut       = "holding.put"
	actionRemove    = "holding.remove"
	actionBind      = "holding.bind"
	actionCountdown = "holding.countdown"
)

// replay takes an inventory through each time since from at which the clock
// changed something, so that the outcome is the same whenever it is asked for.
func (inv *inventory) replay(account *Account, from, now time.Time) {
	for at := from; len(inv.byID) > 0 && !at.IsZero() && at.Before(now); at = inv.nextChange() {
		inv.settle(account, at)
	}
	inv.settle(account, now)
}

// nextChange is when the clock may next bind, lock or archive a holding, or
// start or stop its countdown: the zero time for never.
func (inv *inventory) nextChange() (next time.Time) {
	var dates []time.Time
	waiting := false
	for _, h := range inv.byID {
		if h.surplus && (h.stock.meter.OverCapacity.Runs() || inv.cat.HasSlots(h.stock.meter)) {
			waiting, dates = true, append(dates, h.locksAt(), h.archivesAt())
		}
	}
	if waiting { // an expiry only makes room
		for _, h := range inv.byID {
			dates = append(dates, h.ExpiresAt)
		}
	}
	for _, o := range inv.rights.overrides {
		dates = append(dates, o.ExpiresAt)
	}
	dates = append(dates, inv.rights.Account.NextPlanAt)
	return Earliest(slices.DeleteFunc(dates, func(date time.Time) bool { return !date.After(inv.rights.now) })...)
}

func (h *holding) locksAt() time.Time    { return h.overFor(h.stock.meter.OverCapacity.LockAfter) }
func (h *holding) archivesAt() time.Time { return h.overFor(h.stock.meter.OverCapacity.ArchiveAfter) }

func (h *holding) overFor(d time.Duration) time.Time {
	if h.OverSince.IsZero() || d == 0 {
		return time.Time{}
	}
	return h.OverSince.Add(d)
}

func (inv *inventory) due(date time.Time) bool { return !date.IsZero() && !inv.rights.now.Before(date) }

// settle weighs the inventory at a time, and draws the consequences.
func (inv *inventory) settle(account *Account, at time.Time) {
	inv.rights = Entitle(inv.cat, account, at)
	inv.weigh()
	if inv.rights.Plan == nil && account.Plan != "" {
		return // this node's catalog lacks the plan, which is not the org's fault
	}
	for _, s := range inv.stocks {
		inv.keepCountdowns(s)
		if inv.archiveOverdue(s) {
			inv.weigh() // it may have made room in the gauges that follow
			inv.keepCountdowns(s)
		}
		inv.keepLocks(s)
		inv.keepSlots(s)
	}
}

func (inv *inventory) keepCountdowns(s *stock) {
	for _, h := range s.Value.Holdings {
		switch runs := h.surplus && s.meter.OverCapacity.Runs(); {
		case runs && h.OverSince.IsZero():
			h.OverSince = inv.rights.now.UTC()
			inv.note(byClock, actionCountdown, s, h.difference("countdowns", "", h.OverSince.Format(time.RFC3339)))
		case !runs && !h.OverSince.IsZero():
			inv.note(byClock, actionCountdown, s, h.difference("countdowns", h.OverSince.Format(time.RFC3339), ""))
			h.OverSince = time.Time{}
		}
	}
}

func (inv *inventory) archiveOverdue(s *stock) (archived bool) {
	for _, h := range s.Value.Holdings {
		if inv.due(h.archivesAt()) {
			inv.move(byClock, actionArchive, h, HoldingArchived)
			archived = true
		}
	}
	return archived
}

func (inv *inventory) keepLocks(s *stock) {
	for _, h := range s.Value.Holdings {
		switch due := inv.due(h.locksAt()); {
		case due && h.State == HoldingActive:
			inv.move(byClock, actionLock, h, HoldingLocked)
			h.ByCountdown = true
		case !due && h.ByCountdown:
			inv.move(byClock, actionUnlock, h, HoldingActive)
		}
	}
}

// keepSlots leaves the mark of a lost slot on a holding that has no other
// place, so that it is the one to get that slot back.
func (inv *inventory) keepSlots(s *stock) {
	for _, h := range s.Value.Holdings {
		if slot := h.slotName(); h.counted && !h.surplus && h.AddOn != slot {
			inv.note(byClock, actionBind, s, h.difference("slots", h.AddOn, slot))
			h.AddOn = slot
		}
	}
}

func (h *holding) slotName() string {
	if h.slot == nil {
		return ""
	}
	return h.slot.Name
}

func (inv *inventory) move(by Origin, action string, h *holding, to HoldingState) {
	inv.note(by, action, h.stock, h.difference("holdings", string(h.State), string(to)))
	h.State, h.ByCountdown = to, false
}

func (h *holding) difference(field, from, to string) Difference {
	return Difference{field + "." + h.stock.meter.Name + "." + h.Name, from, to}
}

// note records a change to a stock, which is what has it written.
func (inv *inventory) note(by Origin, action string, s *stock, d Difference) {
	s.changed = true
	last := len(inv.entries) - 1
	if last < 0 || inv.entries[last].Action != action || inv.entries[last].Actor != by.Actor {
		inv.entries, last = append(inv.entries, AuditEntry{Actor: by.Actor, Action: action, Reason: by.Reason}), last+1
	}
	inv.entries[last].Diff = append(inv.entries[last].Diff, d)
}

// inventoryOf is for an edit of [Engine.change], which writes what the edit
// does to the inventory. Call it before editing the account.
func (e *Engine) inventoryOf(ctx context.Context, a *Account) (inv *inventory, err error) {
	if a.attached.inventory == nil {
		a.attached.inventory, err = e.loadInventory(ctx, a)
	}
	return a.attached.inventory, err
}

// withHoldings makes an edit of an account keep its holdings in step: what came
// due under the old terms is written down, and the new terms apply from now.
func (e *Engine) withHoldings(ctx context.Context, edit func(*Account) error) func(*Account) error {
	return func(a *Account) error {
		if !a.HoldingsAt.IsZero() {
			if _, err := e.inventoryOf(ctx, a); err != nil {
				return err
			}
		}
		if err := edit(a); err != nil || a.attached.inventory == nil {
			return err
		}
		inv := a.attached.inventory
		inv.settle(a, later(e.now(), inv.rights.now))
		if len(inv.byID) > 0 {
			a.HoldingsAt = inv.rights.now.UTC()
		}
		for _, s := range inv.stocks {
			if s.recount() || s.changed {
				a.attach(s.Next())
			}
		}
		a.attached.entries = append(a.attached.entries, inv.entries...)
		return nil
	}
}

// tendHoldings is a [Chore] that only says when to come back, since any change
// to an account writes down what is due.
func (e *Engine) tendHoldings(ctx context.Context, org string) (next time.Time, err error) {
	account, err := e.storedAccount(ctx, org)
	if err != nil || account.Value.HoldingsAt.IsZero() {
		return time.Time{}, err
	}
	inv, err := e.loadInventory(ctx, &account.Value)
	switch {
	case err != nil:
		return time.Time{}, err
	case len(inv.entries) > 0: // it came due since the last change
		return inv.rights.now, nil
	default:
		return inv.nextChange(), nil
	}
}
