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

func paidByGrant(t *rollup.Terms) bool { return t.Lot != "" && t.Lots == "" }

// grantUses finds those of the first tally's org and meter. Being final, they come
// off a lot before any other usage does, even usage of an earlier time.
func grantUses(sorted []Placed) (uses []grantUse) {
	for i := 0; i < len(sorted) && sorted[i].Org == sorted[0].Org && sorted[i].Meter == sorted[0].Meter; i++ {
		if t := &sorted[i].Terms; paidByGrant(t) {
			uses = append(uses, grantUse{t.Lot, t.SinceMilli, sorted[i].Quantity})
		}
	}
	return uses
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
