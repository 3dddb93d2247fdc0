package holding

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

// An AddOnEffect is what another quantity of an add-on would do to an org's holdings.
type AddOnEffect struct {
	Affected  []Holding        `json:"affected" nullable:"false" doc:"As they would be afterwards: all that are bound to the add-on if some must lose their slot, and those newly past a limit that it adds to."`
	Shortfall map[string]int64 `json:"shortfall" doc:"How many units the org would lack afterwards, by meter."`
}

// PreviewAddOn says what [Gauges.SetAddOn] would do, or why it would refuse,
// and changes nothing.
func (gs *Gauges) PreviewAddOn(ctx context.Context, org, name string, quantity int64, archive ...string) (AddOnEffect, error) {
	inv, err := gs.readInventory(ctx, org)
	if err != nil {
		return AddOnEffect{}, err
	}
	acct, before, bound := inv.rights.Account, map[*holding]placement{}, int64(0)
	for _, h := range inv.byID {
		if before[h] = h.placement; h.slotName() == name {
			bound++
		}
	}
	if err := inv.archiveAll(account.Origin{}, archive); err != nil {
		return AddOnEffect{}, err
	}
	if err := account.SetAddOn(acct, inv.cat, name, quantity, inv.now); err != nil {
		return AddOnEffect{}, err
	}
	inv.settle(acct, inv.now)
	addOn := inv.cat.AddOn(name)
	return AddOnEffect{Shortfall: inv.shortfalls(), Affected: inv.showAll(func(h *holding) bool {
		if addOn == nil || addOn.Adds[h.stock.meter.Name] == 0 {
			return false
		}
		return (before[h].slot == addOn && bound > quantity) || (h.surplus && !before[h].surplus)
	})}, nil
}

func (inv *inventory) archiveAll(by account.Origin, ids []string) error {
	for _, id := range ids {
		h := inv.byID[id]
		if h == nil {
			return unknownHolding("archive", id)
		}
		inv.archive(by, h)
	}
	return nil
}

// SetAddOn sets how many of an add-on an org has. 0 removes it, on any plan. The
// holdings whose ids are in archive are archived in the same step.
func (gs *Gauges) SetAddOn(ctx context.Context, by account.Origin, org, name string, quantity int64, archive ...string) (account.Account, error) {
	return gs.accounts.Change(ctx, by, org, "add_on.set", func(a *account.Draft) error {
		inv, err := gs.inventoryOf(ctx, a)
		if err != nil {
			return err
		}
		if err := inv.archiveAll(by, archive); err != nil {
			return err
		}
		return account.SetAddOn(a.Account, inv.cat, name, quantity, gs.accounts.Now())
	})
}
