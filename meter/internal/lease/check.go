package lease

import (
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// Check tests the invariants between two inputs, given the requests in flight
// and what the store knows of this node on a counter.
func (m *Machine) Check(inFlight []*Request, stored func(counter.Counter) (h counter.Holder, found bool)) error {
	if len(m.waiting) > 0 && m.Quiet() && !m.timerSet {
		return fmt.Errorf("%d requests wait, and no round will come", len(m.waiting))
	}
	var open int32
	for _, l := range m.leases {
		name, reserved, needs := m.counterOf(l), int64(0), int32(0)
		eachTake(inFlight, func(tk *take) {
			if tk.lease == l {
				reserved, needs = reserved+tk.quantity, needs+1
			}
		})
		if open += needs; l.reserved != reserved || l.inFlight != needs {
			return fmt.Errorf("%v has %d reserved by %d needs; those in flight have %d, by %d", name, l.reserved, l.inFlight, reserved, needs)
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
	if eachTake(inFlight, func(*take) { open-- }); open != 0 {
		return errors.New("a lease was closed under a request")
	}
	return nil
}

func eachTake(requests []*Request, visit func(*take)) {
	for _, r := range requests {
		for i := range r.Needs {
			for j := 0; j < len(r.Needs[i].takes) && r.Needs[i].reserved; j++ {
				visit(&r.Needs[i].takes[j])
			}
		}
	}
}

func total(all []counter.Spending) (units int64) {
	for _, s := range all {
		units += s.Total
	}
	return units
}
