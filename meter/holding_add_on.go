package meter

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// An AddOnEffect is what another quantity of an add-on would do to an org's holdings.
type AddOnEffect struct {
	Affected  []Holding        `json:"affected" nullable:"false" doc:"As they would be afterwards: all that are bound to the add-on if some must lose their slot, and those newly past a limit that it adds to."`
	Shortfall map[string]int64 `json:"shortfall" doc:"How many units the org would lack afterwards, by meter."`
}

// PreviewAddOn says what [Engine.SetAddOn] would do, or why it would refuse,
// and changes nothing.
func (e *Engine) PreviewAddOn(ctx context.Context, org, name string, quantity int64, archive ...string) (AddOnEffect, error) {
	inv, err := e.readInventory(ctx, org)
	if err != nil {
		return AddOnEffect{}, err
	}
	account, before, bound := inv.rights.Account, map[*holding]placement{}, int64(0)
	for _, h := range inv.byID {
		if before[h] = h.placement; h.slotName() == name {
			bound++
		}
	}
	if err := inv.archiveAll(Origin{}, archive); err != nil {
		return AddOnEffect{}, err
	}
	if err := account.setAddOn(inv.cat, name, quantity, inv.rights.now); err != nil {
		return AddOnEffect{}, err
	}
	inv.settle(account, inv.rights.now)
	addOn := inv.cat.AddOn(name)
	return AddOnEffect{Shortfall: inv.shortfalls(), Affected: inv.showAll(func(h *holding) bool {
		if addOn == nil || addOn.Adds[h.stock.meter.Name] == 0 {
			return false
		}
		return (before[h].slot == addOn && bound > quantity) || (h.surplus && !before[h].surplus)
	})}, nil
}

func (inv *inventory) archiveAll(by Origin, ids []string) error {
	for _, id := range ids {
		h := inv.byID[id]
		if h == nil {
			return unknownHolding("archive", id)
		}
		inv.archive(by, h)
	}
	return nil
}

func unknownAddOn(cat *catalog.Catalog, name string) error {
	return NotInCatalog("add_on", name, cat.AddOns, func(a *catalog.AddOn) string { return a.Name })
}
