package lease

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// A Mode is what a request takes.
type Mode int8

// The modes.
const (
	Call    Mode = iota // units and a rate token
	Consume             // units
	Check               // nothing
	Record              // units that are used already, which no quota may refuse
)

// An Outcome is what became of a request.
type Outcome int8

// The outcomes.
const (
	Waiting  Outcome = iota
	Admitted         // and its units reserved, unless it was a Check
	OverQuota
	OverRate
	Unchecked // only the store can tell, and it is away
	Outdated  // its terms have ended: submit it again under the new ones
)

// A Request asks for units of several quotas, all or none. It can be used again.
type Request struct {
	Owner any // the driver's own
	Mode  Mode
	Needs []Need // in one order on every node

	Outcome Outcome
	At      time.Time     // when it counts
	Wait    time.Duration // with OverRate, until there is a token

	terms     *Terms
	arrived   int64 // the round
	impatient bool  // has waited long enough for all but a hard quota
	proofs    []proof
}

// A Need is what a request asks of one quota.
type Need struct {
	Quota    *Quota
	Quantity int64
	// Open says that the cost is known only afterwards.
	Open bool
	// Under, if it is set, is the allowance of the time at which recorded usage happened.
	Under *counter.Allowance
	// SkipsLots leaves all of it on the window's own counter.
	SkipsLots bool
	// Cost is set before Prepare. Below 0 it leaves the need reserved.
	Cost int64

	// Included is how much of the quantity the allowance had room for.
	Included int64
	Refused  bool

	takes    []take // one for each source that it may draw on
	trusting bool   // it goes by this node's counts, with no units held
	recounts bool   // it would be refused, but by counts that are old
	reserved bool
}

// A take is a need's part on one lease.
type take struct {
	lease     *lease
	allowance counter.Allowance
	quantity  int64 // what it reserves
	cost      int64
	anywhere  bool // it may lie past the allowance, so any holding serves
	asks      bool // it waits for a newer count
}

// Reset starts another request.
func (r *Request) Reset(mode Mode) { r.Mode, r.Needs = mode, r.Needs[:0] }

// Add appends a need.
func (r *Request) Add(q *Quota, quantity int64) *Need {
	if len(r.Needs) == cap(r.Needs) {
		r.Needs = append(r.Needs, Need{})
	} else {
		r.Needs = r.Needs[:len(r.Needs)+1] // which keeps the memory of its takes
	}
	n := &r.Needs[len(r.Needs)-1]
	*n = Need{Quota: q, Quantity: quantity, takes: n.takes[:0]}
	return n
}

// Reserved reports whether any need is neither settled nor cancelled.
func (r *Request) Reserved() bool {
	for i := range r.Needs {
		if r.Needs[i].reserved {
			return true
		}
	}
	return false
}

// Reserved reports whether the need is neither settled nor cancelled.
func (n *Need) Reserved() bool { return n.reserved }

// ReservedOn is the part of the quantity that one of the quota's lots has set aside.
func (n *Need) ReservedOn(source int) int64 {
	if source >= len(n.takes) {
		return 0
	}
	return n.takes[source].quantity
}

// CostOn is the part of the cost that Prepare put on one of the quota's sources.
func (n *Need) CostOn(source int) int64 {
	if source >= len(n.takes) {
		return 0
	}
	return n.takes[source].cost
}

func (n *Need) keptOf(source int) int64 {
	if !n.Quota.Sources[source].holds() {
		return 0
	}
	return n.takes[source].quantity
}

func (n *Need) hasLots() bool { return len(n.takes) > 1 }

// watches reports whether the need may have to place more than it reserved, by its leases' counts.
func (n *Need) watches() bool { return n.Open && n.hasLots() }

func (r *Request) size() (units int64) {
	for i := range r.Needs {
		units += r.Needs[i].Quantity
	}
	return units
}
