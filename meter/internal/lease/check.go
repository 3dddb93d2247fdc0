package lease

import (
	"fmt"
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// Check tests the invariants between two inputs, given the requests in flight
// and what the store knows of this node on a counter.
func (m *Machine) Check(inFlight []*Request, stored func(counter.Counter) (h counter.Holder, found bool)) error {
	if len(m.waiting) > 0 && m.Quiet() && !m.timerSet {
		return fmt.Errorf("%d requests wait, and no round will come", len(m.waiting))
	}
	reserved, needs := map[*lease]int64{}, map[*lease]int32{}
	for _, r := range inFlight {
		for i := range r.Needs {
			for _, tk := range r.Needs[i].takes {
				if !r.Needs[i].reserved {
					continue
				}
				if !slices.Contains(m.leases, tk.lease) {
					return fmt.Errorf("%v was closed under a request", m.counterOf(tk.lease))
				}
				reserved[tk.lease], needs[tk.lease] = reserved[tk.lease]+tk.quantity, needs[tk.lease]+1
			}
		}
	}
	for _, l := range m.leases {
		name := m.counterOf(l)
		if l.reserved != reserved[l] || l.inFlight != needs[l] {
			return fmt.Errorf("%v has %d reserved by %d needs; those in flight have %d, by %d", name, l.reserved, l.inFlight, reserved[l], needs[l])
		}
		if l.segment == 0 && (l.seq > 0 || l.unsettled) {
			return fmt.Errorf("%v was used before the journal had it", name)
		}
		if h, found := stored(name); found && h.Lease == l.number && l.source.holds() && l.source.Span == 0 {
			if unheard := total(l.spent) - total(h.Spent); l.usable > 0 && l.usable+unheard > h.Held {
				return fmt.Errorf("%v counts on %d and has spent %d unknown to the store, which holds %d", name, l.usable, unheard, h.Held)
			}
		}
	}
	return nil
}

func total(all []counter.Spending) (units int64) {
	for _, s := range all {
		units += s.Total
	}
	return units
}
