package meter

import (
	"cmp"
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// An Ask is work that the business's app does by itself, outside the proxy.
type Ask struct {
	Org      string
	Meter    string
	Quantity int64
	// IdempotencyKey, if given, makes a repeat within ReceiptLife get the first
	// answer and change nothing.
	IdempotencyKey string
	Metadata       string // JSON, kept with the event
}

// A Verdict answers an Ask.
type Verdict struct {
	Verdict     string `json:"verdict" enum:"ok,limit_reached,billing_required,held"`
	Remaining   *int64 `json:"remaining" doc:"Included units and credits left afterwards; for a check, now. Null when unlimited."`
	Billable    int64  `json:"billable" doc:"How many of these units are overage, or credits of a billable grant."`
	Credited    int64  `json:"credited,omitempty" doc:"How many of these units came from grants."`
	HeldID      string `json:"held_id,omitempty" doc:"The held item, which a webhook will release."`
	UpgradeHint string `json:"upgrade_hint,omitempty"`
	Code        string `json:"code,omitempty" doc:"The refusal's code, as the catalog names it."`
	Status      int    `json:"status,omitempty" doc:"The meter's deny.status, for the app to answer with."`
	Detail      string `json:"detail,omitempty"`
}

const (
	verdictOK   = "ok"
	verdictHeld = "held"
)

func refusedVerdict(cat *catalog.Catalog, r *Refusal, remaining int64) Verdict {
	v := Verdict{
		Verdict: "limit_reached", Remaining: &remaining, UpgradeHint: r.UpgradeHint, Detail: r.Detail,
		Code: cmp.Or(r.Deny.Code, cat.Codes[string(r.Cause)], string(r.Cause)), Status: r.Deny.Status,
	}
	if r.Cause == BillingRequired {
		v.Verdict = string(BillingRequired)
	}
	return v
}

// Check says what Consume would answer, and changes nothing.
func (e *Engine) Check(ctx context.Context, ask Ask) (Verdict, error) {
	meter, err := e.meterOf(ask)
	if err != nil {
		return Verdict{}, err
	}
	if meter.Kind == catalog.Gauge {
		return e.checkGauge(ctx, ask)
	}
	_, verdict, err := e.reserveOrHold(ctx, ask, meter, reserveNothing)
	return verdict, err
}

// Consume takes units of a counter or a gauge if the org has room for them all.
// A counter's come from the same leases as proxied requests'.
func (e *Engine) Consume(ctx context.Context, ask Ask) (Verdict, error) {
	meter, err := e.meterOf(ask)
	switch {
	case err != nil:
		return Verdict{}, err
	case meter.Kind == catalog.Gauge:
		return e.moveGauge(ctx, ask, consumeGauge)
	case ask.IdempotencyKey != "":
		return e.consumeOnce(ctx, ask, meter)
	}
	t, verdict, err := e.reserveOrHold(ctx, ask, meter, reserveUnits)
	if verdict.Verdict == verdictHeld {
		return e.hold(ctx, ask, verdict)
	}
	if err != nil || verdict.Verdict != verdictOK {
		return verdict, err
	}
	defer t.Cancel()
	return verdict, t.Settle(ask.use(), nil)
}

func (a *Ask) use() Use { return Use{Request: a.IdempotencyKey, Metadata: a.Metadata} }

func (e *Engine) meterOf(ask Ask) (*catalog.Meter, error) {
	cat := e.Catalog()
	meter := cat.Meter(ask.Meter)
	if meter == nil {
		return nil, unknownMeter(cat, ask.Meter)
	}
	most := catalog.MaxQuantity
	if meter.Kind == catalog.Gauge {
		most = catalog.MaxLimit
	}
	if ask.Quantity < 1 || ask.Quantity > most {
		return nil, &FieldError{"quantity", fmt.Sprintf("use a whole number from 1 to %d", most)}
	}
	return meter, nil
}

// reserveFor leaves what it reserves on the ticket when the verdict is ok.
// The rate limit is the proxy's, and does not apply.
func (e *Engine) reserveFor(ctx context.Context, ask Ask, meter *catalog.Meter, what reservation) (*Ticket, Verdict, error) {
	t, err := e.ticketFor(ctx, ask.Org)
	if err != nil {
		return nil, Verdict{}, err
	}
	var refusal *Refusal
	if lapse, lapsed := t.view.refuseWork(meter); lapsed {
		refusal = t.refuse(lapse)
	} else {
		refusal = t.reserve([]catalog.Charge{{Meter: meter, Quantity: ask.Quantity}}, what)
	}
	switch {
	case refusal == nil:
		return t, t.okVerdict(), nil
	case refusal.Cause == Unavailable:
		return nil, Verdict{}, &RefusedError{*refusal}
	default:
		return t, refusedVerdict(t.view.Catalog, refusal, *cmp.Or(t.remaining(), new(int64))), nil
	}
}

// ticketFor begins a ticket for work that has no key.
func (e *Engine) ticketFor(ctx context.Context, org string) (*Ticket, error) {
	t := &Ticket{engine: e}
	for !t.begin(e.cache.org(org), e.now()) {
		if err := e.loadOrg(ctx, org); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (e *Engine) loadOrg(ctx context.Context, id string) error {
	if o := e.cache.org(id); o != nil && o.wake() {
		return nil
	}
	if _, err := e.storedAccount(ctx, id); err != nil { // so that made-up orgs are never cached
		return err
	}
	return e.refresh(ctx, []*org{e.cacheOrg(id)})
}

// refuseWork keeps an org that has lapsed from using anything but free meters.
func (e *Entitlements) refuseWork(meter *catalog.Meter) (Refusal, bool) {
	switch {
	case e.Plan == nil:
		return e.refuseNoPlan(), true
	case e.State.FullAccess() || meter.Free:
		return Refusal{}, false
	default:
		return e.refuseLapsed(), true
	}
}

func (t *Ticket) okVerdict() Verdict {
	t.org.mu.Lock()
	defer t.org.mu.Unlock()
	t.org.takeStandings(t)
	v := Verdict{Verdict: verdictOK, Remaining: t.remaining()}
	for _, tk := range t.takes {
		switch {
		case tk.source == nil && tk.quota.Over == catalog.Bill:
			v.Billable += tk.quantity - min(tk.quantity, tk.included)
		case tk.source != nil && tk.source.lot != nil:
			if v.Credited += tk.quantity; tk.source.lot.Grant.Billable {
				v.Billable += tk.quantity
			}
		}
	}
	return v
}

// refusedForUnitsInFlight reports whether settled usage alone would have left room.
func (t *Ticket) refusedForUnitsInFlight() bool {
	t.org.mu.Lock()
	defer t.org.mu.Unlock()
	refused := false
	for i, tk := range t.takes {
		if !tk.refused {
			continue
		}
		room := tk.lease.count.Room(tk.lease.bound)
		for _, share := range t.sharesAt(i)[1:] {
			if share.source.lot != nil {
				room += share.lease.count.Room(share.lease.bound)
			}
		}
		if refused = true; room < t.charges[tk.charge].Quantity {
			return false
		}
	}
	return refused
}

func (t *Ticket) remaining() *int64 {
	for _, s := range t.standings {
		if s.Policy != RatePolicy {
			return &s.Remaining
		}
	}
	return nil
}
