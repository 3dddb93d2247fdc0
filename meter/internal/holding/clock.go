package holding

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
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
func (inv *inventory) replay(acct *account.Account, from, now time.Time) {
	for at := from; len(inv.byID) > 0 && !at.IsZero() && at.Before(now); at = inv.nextChange() {
		inv.settle(acct, at)
	}
	inv.settle(acct, now)
}

// nextChange is when the clock may next bind, lock or archive a holding, or
// start or stop its countdown: the zero time for never.
func (inv *inventory) nextChange() (next time.Time) {
	var times []time.Time
	waiting := false
	for _, h := range inv.byID {
		if h.surplus && (h.stock.meter.OverCapacity.Runs() || inv.cat.HasSlots(h.stock.meter)) {
			waiting, times = true, append(times, h.locksAt(), h.archivesAt())
		}
	}
	if waiting { // an expiry only makes room
		for _, h := range inv.byID {
			times = append(times, h.ExpiresAt)
		}
	}
	for _, o := range account.OverridesInForce(inv.rights) {
		times = append(times, o.ExpiresAt)
	}
	times = append(times, inv.rights.Account.NextPlanAt)
	return dates.Earliest(slices.DeleteFunc(times, func(date time.Time) bool { return !date.After(inv.now) })...)
}

func (h *holding) locksAt() time.Time    { return h.overFor(h.stock.meter.OverCapacity.LockAfter) }
func (h *holding) archivesAt() time.Time { return h.overFor(h.stock.meter.OverCapacity.ArchiveAfter) }

func (h *holding) overFor(d time.Duration) time.Time {
	if h.OverSince.IsZero() || d == 0 {
		return time.Time{}
	}
	return h.OverSince.Add(d)
}

func (inv *inventory) due(date time.Time) bool { return !date.IsZero() && !inv.now.Before(date) }

// settle weighs the inventory at a time, and draws the consequences.
func (inv *inventory) settle(acct *account.Account, at time.Time) {
	inv.rights, inv.now = account.Entitle(inv.cat, acct, at), at
	inv.weigh()
	if inv.rights.Plan == nil && acct.Plan != "" {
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
	for _, h := range s.holdings {
		switch runs := h.surplus && s.meter.OverCapacity.Runs(); {
		case runs && h.OverSince.IsZero():
			h.OverSince = inv.now.UTC()
			inv.note(account.ByClock, actionCountdown, s, h.difference("countdowns", "", h.OverSince.Format(time.RFC3339)))
		case !runs && !h.OverSince.IsZero():
			inv.note(account.ByClock, actionCountdown, s, h.difference("countdowns", h.OverSince.Format(time.RFC3339), ""))
			h.OverSince = time.Time{}
		}
	}
}

func (inv *inventory) archiveOverdue(s *stock) (archived bool) {
	for _, h := range s.holdings {
		if inv.due(h.archivesAt()) {
			inv.move(account.ByClock, actionArchive, h, HoldingArchived)
			archived = true
		}
	}
	return archived
}

func (inv *inventory) keepLocks(s *stock) {
	for _, h := range s.holdings {
		switch due := inv.due(h.locksAt()); {
		case due && h.State == HoldingActive:
			inv.move(account.ByClock, actionLock, h, HoldingLocked)
			h.ByCountdown = true
		case !due && h.ByCountdown:
			inv.move(account.ByClock, actionUnlock, h, HoldingActive)
		}
	}
}

// keepSlots leaves the mark of a lost slot on a holding that has no other
// place, so that it is the one to get that slot back.
func (inv *inventory) keepSlots(s *stock) {
	for _, h := range s.holdings {
		if slot := h.slotName(); h.counted && !h.surplus && h.AddOn != slot {
			inv.note(account.ByClock, actionBind, s, h.difference("slots", h.AddOn, slot))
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

func (inv *inventory) move(by account.Origin, action string, h *holding, to HoldingState) {
	inv.note(by, action, h.stock, h.difference("holdings", string(h.State), string(to)))
	h.State, h.ByCountdown = to, false
}

func (h *holding) difference(field, from, to string) account.Difference {
	return account.Difference{Field: field + "." + h.stock.meter.Name + "." + h.Name, From: from, To: to}
}

// note records a change to a stock, which is what has it written.
func (inv *inventory) note(by account.Origin, action string, s *stock, d account.Difference) {
	s.changed = true
	last := len(inv.entries) - 1
	if last < 0 || inv.entries[last].Action != action || inv.entries[last].Actor != by.Actor {
		inv.entries, last = append(inv.entries, account.AuditEntry{Actor: by.Actor, Action: action, Reason: by.Reason}), last+1
	}
	inv.entries[last].Diff = append(inv.entries[last].Diff, d)
}

// inventoryOf is for an edit of [account.Accounts.Change], which writes what the edit
// does to the inventory. Call it before editing the account.
func (gs *Gauges) inventoryOf(ctx context.Context, a *account.Draft) (*inventory, error) {
	if inv, read := a.Beside.(*inventory); read {
		return inv, nil
	}
	inv, err := gs.loadInventory(ctx, a.Account, toChange)
	if err == nil {
		a.Beside = inv
	}
	return inv, err
}

// KeepInStep makes an edit of an account, and keeps its holdings in step: what came
// due under the old terms is written down, and the new terms apply from now.
func (gs *Gauges) KeepInStep(ctx context.Context, a *account.Draft, edit func(*account.Draft) error) error {
	if !a.HoldingsAt.IsZero() {
		if _, err := gs.inventoryOf(ctx, a); err != nil {
			return err
		}
	}
	if err := edit(a); err != nil {
		return err
	}
	inv, read := a.Beside.(*inventory)
	if !read {
		return nil
	}
	inv.settle(a.Account, dates.Later(gs.accounts.Now(), inv.now))
	if len(inv.byID) > 0 {
		a.HoldingsAt = inv.now.UTC()
	}
	for _, s := range inv.stocks {
		if s.recount() || s.changed {
			for _, doc := range s.documents() {
				a.Attach(doc)
			}
		}
	}
	a.Audit(inv.entries...)
	return nil
}

// NextVisit is a job that only says when to come back, since any change
// to an account writes down what is due.
func (gs *Gauges) NextVisit(ctx context.Context, org string) (next time.Time, err error) {
	acct, err := gs.accounts.Stored(ctx, org)
	if err != nil || acct.Value.HoldingsAt.IsZero() {
		return time.Time{}, err
	}
	inv, err := gs.loadInventory(ctx, &acct.Value, toRead)
	switch {
	case err != nil:
		return time.Time{}, err
	case len(inv.entries) > 0: // it came due since the last change
		return inv.now, nil
	default:
		return inv.nextChange(), nil
	}
}
