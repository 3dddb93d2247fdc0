package meter

import (
	"cmp"
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
)

// An Ask is work that the business's app does by itself, outside the proxy.
type Ask = answer.Ask

// A Verdict answers an Ask.
type Verdict = answer.Verdict

// Check says what Consume would answer, and changes nothing.
func (e *Engine) Check(ctx context.Context, ask Ask) (Verdict, error) {
	meter, err := e.meterOf(ask)
	if err != nil {
		return Verdict{}, err
	}
	if meter.Kind == catalog.Gauge {
		return e.gauges.Check(ctx, ask)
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
		return e.gauges.Consume(ctx, ask)
	case ask.IdempotencyKey != "":
		return e.consumeOnce(ctx, ask, meter)
	}
	t, verdict, err := e.reserveOrHold(ctx, ask, meter, reserveUnits)
	if verdict.Verdict == answer.Held {
		return e.hold(ctx, ask, verdict)
	}
	if err != nil || verdict.Verdict != answer.OK {
		return verdict, err
	}
	defer t.Cancel()
	return verdict, t.Settle(useOf(ask), nil)
}

func useOf(a Ask) Use { return Use{Request: a.IdempotencyKey, Metadata: a.Metadata} }

func (e *Engine) meterOf(ask Ask) (*catalog.Meter, error) {
	cat := e.Catalog()
	meter := cat.Meter(ask.Meter)
	if meter == nil {
		return nil, account.UnknownMeter(cat, ask.Meter)
	}
	most := catalog.MaxQuantity
	if meter.Kind == catalog.Gauge {
		most = catalog.MaxLimit
	}
	if ask.Quantity < 1 || ask.Quantity > most {
		return nil, &FieldError{Field: "quantity", Reason: fmt.Sprintf("use a whole number from 1 to %d", most)}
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
	if lapse, lapsed := account.RefuseWork(t.view.Entitlements, meter); lapsed {
		refusal = t.refuse(lapse)
	} else {
		refusal = t.reserve([]catalog.Charge{{Meter: meter, Quantity: ask.Quantity}}, what)
	}
	switch {
	case refusal == nil:
		return t, t.okVerdict(), nil
	case refusal.Cause == Unavailable:
		return nil, Verdict{}, &RefusedError{Refusal: *refusal}
	default:
		return t, answer.Refused(t.view.Catalog, refusal, *cmp.Or(t.remaining(), new(int64))), nil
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
	if _, err := e.accounts.Stored(ctx, id); err != nil { // so that made-up orgs are never cached
		return err
	}
	o := e.cacheOrg(id)
	unreadable, err := e.refresh(ctx, []*org{o})
	return cmp.Or(err, unreadable[o])
}

func (t *Ticket) okVerdict() Verdict {
	t.org.mu.Lock()
	defer t.org.mu.Unlock()
	t.org.takeStandings(t)
	v := Verdict{Verdict: answer.OK, Remaining: t.remaining()}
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
