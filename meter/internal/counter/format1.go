package counter

import (
	"strings"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Terms of format 1 have no lots. They say by the names of their windows that a
// grant paid, which is final, or that usage came too late to bill.
const (
	// LotPrefix starts the name of every lot.
	LotPrefix = "grant:"
	// RolloverSuffix tells a grant's second lot from its first, which has the grant's name.
	RolloverSuffix = ":rollover"
	// LatePrefix starts the name of a window in format 1 where later ones set Terms.Late.
	LatePrefix = "late:"
)

// upgrade sets the typed fields that terms of format 1 lack.
func upgrade(t *rollup.Terms) {
	if name, late := strings.CutPrefix(t.Window, LatePrefix); late {
		t.Counted, t.Window, t.Late = strings.Replace(t.Counted, t.Window, name, 1), name, true
	}
	for name := range strings.SplitSeq(t.Counted, ",") {
		if t.Lot == "" && strings.HasPrefix(name, LotPrefix) {
			t.Lot = name
		}
	}
}

// A grantUse is credits of format 1, whose terms name the grant and not its lot.
type grantUse struct {
	grant             string
	sinceMilli, units int64
}

func (h *history) placeOnGrant(p *Placed) {
	p.Credited, p.Credits = p.Quantity, []Credit{{p.Terms.Lot, p.Quantity}}
	h.byGrant = append(h.byGrant, grantUse{p.Terms.Lot, p.Terms.SinceMilli, p.Quantity})
}

// spentOf takes a grant's first lot to have paid while it lasted and had room.
func (h *history) spentOf(lot rollup.Lot) int64 {
	spent, room := h.spent[lot.Name], lot.AfterUnits
	for _, use := range h.byGrant {
		if use.grant != strings.TrimSuffix(lot.Name, RolloverSuffix) {
			continue
		}
		if use.sinceMilli < lot.AfterMilli {
			first := min(room, use.units)
			room, use.units = room-first, use.units-first
		}
		spent += use.units
	}
	return spent
}
