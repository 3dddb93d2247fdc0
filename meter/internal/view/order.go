package view

import (
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/rollup"
)

// An Order is a request for leases, and what each of its needs is for. It can be used again.
type Order struct {
	lease.Request
	View    *View
	Charges []catalog.Charge
	Parts   []Part // one for each need

	usage []Usage
}

// A Part is one charge on one quota.
type Part struct {
	Charge int
	Quota  *Quota
	meter  *Meter
}

// Plan gives the order a need for each window of each charge. It stops at a meter that the org may not use.
func (o *Order) Plan(v *View, mode lease.Mode, charges []catalog.Charge) (lacking *catalog.Meter) {
	o.Clear(v, mode)
	o.Charges = charges
	for i := range charges {
		charge := &charges[i]
		m := v.meter(charge.Meter)
		if m == nil {
			o.Clear(v, mode)
			return charge.Meter
		}
		for j := range m.quotas {
			o.Add(&m.quotas[j].counters, charge.Quantity).Open = charge.ResponseHeader != ""
			o.Parts = append(o.Parts, Part{i, &m.quotas[j], m})
		}
	}
	return nil
}

// Clear leaves the order with no need.
func (o *Order) Clear(v *View, mode lease.Mode) {
	o.Reset(mode)
	o.View, o.Charges, o.Parts, o.usage = v, nil, o.Parts[:0], nil
}

// SetCosts gives each need that is still reserved its charge's cost. cost is asked only
// about those that are known afterwards, and ones that it does not know stay reserved.
// It returns the highest.
func (o *Order) SetCosts(cost func(*catalog.Charge) (quantity int64, known bool)) (highest int64) {
	for i := range o.Needs {
		switch n := &o.Needs[i]; {
		case i > 0 && o.Parts[i-1].Charge == o.Parts[i].Charge:
			n.Cost = o.Needs[i-1].Cost
		case !n.Reserved():
			n.Cost = -1
		case !n.Open:
			n.Cost = n.Quantity
		default:
			quantity, known := cost(&o.Charges[o.Parts[i].Charge])
			if n.Cost = max(0, quantity); !known {
				n.Cost = -1
			}
		}
		highest = max(highest, o.Needs[i].Cost)
	}
	return highest
}

// Events passes on those of the costs that have just been prepared. It fills in
// their time, meter, quantity and terms in e, which has the rest.
func (o *Order) Events(e *rollup.Event, add func(*rollup.Event)) {
	if o.Mode == lease.Record {
		o.usageEvents(add)
		return
	}
	for i := 0; i < len(o.Needs); {
		part, need := &o.Parts[i], &o.Needs[i]
		for ; i < len(o.Needs) && o.Parts[i].Charge == part.Charge; i++ {
			if len(o.Parts[i].Quota.Lots) > 0 {
				need = &o.Needs[i]
			}
		}
		if need.Cost > 0 {
			e.Time, e.Meter, e.Quantity, e.Terms = o.At, part.Quota.Meter.Name, need.Cost, part.meter.terms
			part.meter.split(e, need, 0, add)
		}
	}
}

// split passes on an event for each counter that takes part of one. The event
// starts so many units into the need's cost.
func (m *Meter) split(e *rollup.Event, need *lease.Need, before int64, add func(*rollup.Event)) {
	if len(m.lotTerms) == 0 {
		add(e)
		return
	}
	quantity, terms := e.Quantity, e.Terms
	rest, from := quantity, min(need.Included, need.CostOn(0))
	for i := range m.lotTerms {
		to := from + need.CostOn(i+1)
		if e.Quantity = min(to, before+quantity) - max(from, before); e.Quantity > 0 {
			e.Terms, rest = m.lotTerms[i], rest-e.Quantity
			add(e)
		}
		from = to
	}
	if e.Quantity, e.Terms = rest, terms; rest > 0 {
		add(e)
	}
	e.Quantity = quantity
}
