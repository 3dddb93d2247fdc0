package simulator

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Fleet is what a story is told to. It panics on a fault of its own finding.
type Fleet interface {
	Now() time.Time
	// Change changes the org's account, and returns the id of a grant that it gives.
	Change(c Change) (grant string)
	// Submit calls decided once the call has an outcome, now or as time passes, unless its node dies first.
	Submit(c *Call, decided func())
	// Settle reports whether the cost was recorded. If not, the call is cancelled.
	Settle(c *Call, cost int64) bool
	Cancel(c *Call)
	// Pass lets time go by.
	Pass(d time.Duration)
	// Fault makes a step from Restart on happen. Restart also starts a node that is dead.
	Fault(s Step)
	// Mend ends every fault, and returns once no call waits.
	Mend()
	// Rest returns once the store and the ledger have all that was settled, and the nodes have done what they meant to.
	Rest()
	// Moved reports whether units have been moved between counters since the last rest.
	Moved() bool

	Counts(names []counter.Counter) []counter.Reading
	Tallies() []rollup.Tally
}

// A Change is one of the steps from Move to Cap.
type Change struct {
	Kind    Kind
	Plan    string
	Units   int64
	Expires time.Time
	Grant   string // to revoke
}

// An Outcome is what became of a call.
type Outcome string

// The outcomes.
const (
	Admitted    Outcome = "admitted"
	OverQuota   Outcome = "over its quota"
	OverRate    Outcome = "over the rate"
	Unavailable Outcome = "unavailable"
)

// A Call is a request, or usage that is ingested.
type Call struct {
	Step
	// Happened is when ingested usage did. Once admitted it is counted, and needs no settling.
	Happened time.Time
	// Unrated leaves out the rate limit.
	Unrated bool

	// The fleet fills these in.
	Outcome Outcome
	At      time.Time
	Heard   int // how many changes the node had heard of
	Handle  any
}

// Charges are what a request takes.
func (c *Call) Charges(cat *catalog.Catalog) []catalog.Charge {
	charges := []catalog.Charge{{Meter: cat.Meter("calls"), Quantity: c.Units}}
	if c.Open {
		charges[0].ResponseHeader = "X-Cost"
	}
	if c.Bytes > 0 {
		charges = append(charges, catalog.Charge{Meter: cat.Meter("bytes"), Quantity: c.Bytes})
	}
	return charges
}
