package meter

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Ticket is one request's way through the meter: [Engine.Identify], Allow,
// Reserve, then Settle or Cancel. It can be used again, which is how the
// request path avoids allocating. A Refusal that it returns is valid until then.
type Ticket struct {
	engine *Engine
	org    *org
	key    string // its id
	view   *view
	now    time.Time
	moment moment // the same

	charges []catalog.Charge
	takes   []take // one for each window of each charge, in one order on every node
	proofs  []proof
	owed    []bool // by charge: reserved, and not yet settled or cancelled

	arrived   int64 // the org's round
	reserves  reservation
	impatient bool // has waited long enough for all but a hard quota
	decided   chan struct{}
	verdict   *Refusal
	refusal   Refusal
	violated  []string
	standings []Standing

	event  rollup.Event
	record rollup.Record
	note   []byte
}

// A take is one charge's reservation on one counter.
type take struct {
	charge    int
	quota     *quotaView
	source    *source // nil on the quota's own lease
	lease     *lease
	allowance Allowance
	quantity  int64
	cost      int64 // set while settling; -1 if not known yet
	refused   bool
	unchecked bool  // a share that needs no cover
	included  int64 // what the limit had left at admission; with credits, the part of quantity within it
}

// A Standing is where an org stands on one policy: its rate limit, or the
// tightest quota of a meter.
type Standing struct {
	Policy    string
	Limit     int64
	Remaining int64
	Window    time.Duration // 0 if it never ends
	Reset     time.Duration
}

// A Use is what the ledger keeps about a request besides its cost.
type Use struct {
	Route    string
	Status   int
	Request  string
	Metadata string

	resolves *intent // the intent that these events carry out
}

// Identify starts a ticket for the holder of an API key.
func (e *Engine) Identify(t *Ticket, secret []byte) *Refusal {
	t.engine, t.org, t.takes, t.owed, t.standings = e, nil, t.takes[:0], t.owed[:0], t.standings[:0]
	found, err := e.findKey(secret)
	if err != nil {
		return t.refuse(refuseLookup(err))
	}
	now := e.now()
	if found == nil || !found.live(now) {
		return t.refuse(refuseKey)
	}
	if t.key = found.id; !t.begin(found.org, now) {
		found.org.wake()
		return e.Identify(t, secret)
	}
	return nil
}

func refuseLookup(err error) Refusal {
	if docstore.IsUnreadable(err) {
		return Refusal{Cause: Unavailable, Detail: "The stored record of this key or its org is unreadable. The API's operator has to mend it."}
	}
	return refuseUnchecked
}

// begin ties a ticket to an org. It fails if that is not cached, or no longer, or is dormant.
func (t *Ticket) begin(o *org, now time.Time) bool {
	if o == nil {
		return false
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.forgotten || o.dormant || o.profile == nil {
		return false
	}
	t.org, o.seen = o, o.engine.ticks.Load()
	t.view, t.now = o.viewAt(now)
	return true
}

// Org is the id of the key's org.
func (t *Ticket) Org() string { return t.org.id }

// InFlight is where the caller may count the org's requests on this node.
func (t *Ticket) InFlight() *atomic.Int64 { return &t.org.inFlight }

// Plan is the name of the org's plan.
func (t *Ticket) Plan() string { return t.view.Account.Plan }

// Allow checks that the org's state lets a request with this HTTP method
// through, and that it has the module if one is named.
func (t *Ticket) Allow(module string, method []byte) *Refusal {
	if t.view.Plan == nil {
		return t.refuse(account.RefuseNoPlan(t.view.Entitlements))
	}
	if !account.Open(t.view.Entitlements, module, method) {
		return t.refuse(account.RefuseLapsed(t.view.Entitlements))
	}
	if module != "" && t.view.Module(module) != ModuleOn {
		refusal, _ := account.RefuseModule(t.view.Entitlements, module)
		return t.refuse(refusal)
	}
	return nil
}

// Reserve takes a rate token and every charge, or nothing. It waits for the
// store only when this node's leases do not decide the matter.
func (t *Ticket) Reserve(charges []catalog.Charge) *Refusal { return t.reserve(charges, reserveAll) }

// Check says whether the quotas have room for the charges, and takes nothing.
// It leaves the rate limit to Reserve, since a token cannot be put back.
func (t *Ticket) Check(charges []catalog.Charge) *Refusal { return t.reserve(charges, reserveNothing) }

// A reservation is what admitting a ticket takes.
type reservation int

const (
	reserveAll reservation = iota // a rate token and the units
	reserveUnits
	reserveNothing
	reserveCredits // what sources can pay of usage that no quota may refuse
)

func (t *Ticket) rated() bool { return t.view.Plan.Rate != nil && t.reserves == reserveAll }

func (t *Ticket) reserve(charges []catalog.Charge, what reservation) *Refusal {
	o := t.org
	if len(charges) > 0 && o.engine.journal.Err() != nil {
		return t.refuse(refuseUnrecorded)
	}
	t.charges, t.reserves, t.impatient, t.proofs = charges, what, false, t.proofs[:0]
	if !o.decideOrQueue(t) {
		o.await(t)
	}
	return t.verdict
}

func (o *org) decideOrQueue(t *Ticket) (decided bool) {
	o.mu.Lock()
	defer o.mu.Unlock() // after a panic too, which would otherwise stop the whole org
	t.arrived = o.round
	if o.decide(t, t.now) {
		return true
	}
	if t.decided == nil {
		t.decided = make(chan struct{}, 1)
	}
	o.waiting = append(o.waiting, t)
	o.schedule(urgent)
	return false
}

// Settle records the charges whose cost is known, and spends them from their
// leases. cost is asked only about charges with a ResponseHeader; those that
// it does not know stay reserved for another call. On an error nothing was
// recorded, and the reply must not reach the client as a success.
func (t *Ticket) Settle(use Use, cost func(*catalog.Charge) (quantity int64, known bool)) error {
	t.record.Reset()
	for i := range t.takes {
		tk := &t.takes[i]
		if i > 0 && t.takes[i-1].charge == tk.charge {
			tk.cost = t.takes[i-1].cost
			continue
		}
		if tk.cost = t.costOf(tk.charge, cost); tk.cost > catalog.MaxQuantity {
			return fmt.Errorf("a cost of %d is over the limit of %d", tk.cost, catalog.MaxQuantity)
		}
	}
	if use.resolves != nil {
		use.resolves.noteCounted(&t.record, t.engine.now())
	}
	t.org.mu.Lock()
	defer t.org.mu.Unlock()
	return t.org.settle(t, use)
}

// addEvents needs the org's lock, and every take to have its charge's cost. It
// leaves each share with its part of that.
func (t *Ticket) addEvents(use Use, add func(*rollup.Event)) {
	for i := 0; i < len(t.takes); {
		charge, cost, meter := t.takes[i].charge, t.takes[i].cost, t.takes[i].quota.meter
		var shares []take
		for ; i < len(t.takes) && t.takes[i].charge == charge; i++ {
			if t.takes[i].source == nil && len(t.takes[i].quota.sources) > 0 {
				shares = t.sharesAt(i)
			}
		}
		if cost <= 0 {
			continue
		}
		e := &t.event // filled in place, which spares a slow copy
		e.Time, e.Org, e.Meter, e.Quantity, e.Key, e.Terms = t.now, t.org.id, meter.Name, cost, t.key, t.view.meters[meter.Index].terms
		e.Route, e.Status, e.Request, e.Metadata = use.Route, use.Status, use.Request, use.Metadata
		if shares != nil {
			place(shares, cost)
			splitEvent(e, shares, add)
		}
		if e.Quantity > 0 {
			add(e)
		}
	}
}

func (t *Ticket) costOf(i int, cost func(*catalog.Charge) (int64, bool)) int64 {
	charge := &t.charges[i]
	if !t.owed[i] {
		return -1
	}
	if charge.ResponseHeader == "" {
		return charge.Quantity
	}
	if quantity, known := cost(charge); known {
		return max(0, quantity)
	}
	return -1
}

// Unsettled reports whether any charge is still reserved.
func (t *Ticket) Unsettled() bool {
	for _, owed := range t.owed {
		if owed {
			return true
		}
	}
	return false
}

// Cancel gives back whatever is still reserved. The rate token stays spent.
func (t *Ticket) Cancel() {
	if !t.Unsettled() {
		return
	}
	t.org.mu.Lock()
	defer t.org.mu.Unlock()
	t.org.cancel(t)
}

// Standings are as of the last call on the ticket.
func (t *Ticket) Standings() []Standing { return t.standings }

func (t *Ticket) refuse(r Refusal) *Refusal {
	r.Deny.Code = cmp.Or(r.Deny.Code, t.engine.Catalog().Codes[string(r.Cause)])
	t.refusal, t.verdict = r, &t.refusal
	return t.verdict
}

var (
	refuseKey        = Refusal{Cause: InvalidKey, Detail: "The API key is missing, unknown, expired or revoked. Send a valid one as a Bearer token or in X-API-Key."}
	refuseUnchecked  = Refusal{Cause: Unavailable, Detail: "Limits cannot be checked just now.", RetryAfter: time.Second}
	refuseUnrecorded = Refusal{Cause: Unavailable, Detail: "Usage cannot be recorded just now.", RetryAfter: time.Second}
)
