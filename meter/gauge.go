package meter

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A gauge moves seldom and both ways, so it needs no lease: it is a document,
// changed by compare-and-set together with its receipt. While it has holdings
// it changes only together with the account, since they bear on other gauges.
const kindGauge = "gauge"

type gauge struct {
	Level    int64      `json:"level"`              // the units that have no name
	Holdings []*holding `json:"holdings,omitempty"` // oldest first
	Named    int64      `json:"named,omitempty"`    // the holdings that counted when it was stored
}

func gaugeRef(org, meter string) Ref { return Ref{org, kindGauge, meter} }

// A gaugeMove gives the level that a quantity takes a gauge to.
type gaugeMove struct {
	verb    string
	limited bool // the org must have room
	to      func(level, quantity int64) int64
}

var (
	consumeGauge = gaugeMove{"consume", true, func(level, quantity int64) int64 { return level + quantity }}
	releaseGauge = gaugeMove{"release", false, func(level, quantity int64) int64 { return level - quantity }}
	setGauge     = gaugeMove{"set", false, func(_, quantity int64) int64 { return quantity }}
)

var errHasHoldings = errors.New("the gauge has holdings")

// Release lowers a gauge's unnamed units, in any state of the org.
func (e *Engine) Release(ctx context.Context, ask Ask) (Verdict, error) {
	if _, err := e.meterOf(ask); err != nil {
		return Verdict{}, err
	}
	return e.moveGauge(ctx, ask, releaseGauge)
}

// SetGauge records a level of unnamed units that is already a fact, even one
// past the limit. Holdings count on top of it.
func (e *Engine) SetGauge(ctx context.Context, by Origin, org, meter string, level int64) (Verdict, error) {
	if level < 0 || level > catalog.MaxLimit {
		return Verdict{}, &FieldError{"value", fmt.Sprintf("use a whole number from 0 to %d", catalog.MaxLimit)}
	}
	return e.moveWithAccount(ctx, by, Ask{Org: org, Meter: meter, Quantity: level}, setGauge)
}

func (e *Engine) checkGauge(ctx context.Context, ask Ask) (Verdict, error) {
	inv, err := e.readInventory(ctx, ask.Org)
	if err != nil {
		return Verdict{}, err
	}
	s, err := inv.stock(ask.Meter)
	if err != nil {
		return Verdict{}, err
	}
	verdict, err := s.judge(inv.rights, ask, consumeGauge)
	if verdict.Verdict == verdictOK {
		verdict.Remaining = s.remaining()
	}
	return verdict, err
}

func (e *Engine) moveGauge(ctx context.Context, ask Ask, move gaugeMove) (verdict Verdict, err error) {
	// Even without the caller's key, a receipt keeps a lost reply from moving it twice.
	ask.IdempotencyKey = cmp.Or(ask.IdempotencyKey, rand.Text())
	err = RetryConflicts(ctx, func() (err error) {
		verdict, err = e.moveAlone(ctx, ask, move)
		return err
	})
	if errors.Is(err, errHasHoldings) {
		return e.moveWithAccount(ctx, Origin{Actor: "app"}, ask, move)
	}
	return verdict, err
}

func (e *Engine) moveAlone(ctx context.Context, ask Ask, move gaugeMove) (Verdict, error) {
	docs, err := e.store.Get(ctx, gaugeRef(ask.Org, ask.Meter), ask.receiptRef())
	if err != nil {
		return Verdict{}, err
	}
	g, gaugeErr := Decode[gauge](docs[0])
	first, receiptErr := Decode[receipt](docs[1])
	switch err := errors.Join(gaugeErr, receiptErr); {
	case err != nil:
		return Verdict{}, err
	case first.Version > 0:
		if g.Version > 0 {
			e.documents.journal(docs[0]) // the first attempt may have lost its reply before it did
		}
		return first.Value.answer(ask, move.verb)
	case len(g.Value.Holdings) > 0:
		return Verdict{}, errHasHoldings
	}
	cat := e.Catalog()
	meter, err := gaugeNamed(cat, ask.Meter)
	if err != nil {
		return Verdict{}, err
	}
	account, err := e.storedAccount(ctx, ask.Org)
	if err != nil {
		return Verdict{}, err
	}
	rights := Entitle(cat, &account.Value, e.now())
	s := stock{Versioned: g, meter: meter, limit: rights.gaugeLimit(meter), pooled: g.Value.Level}
	verdict, err := s.judge(rights, ask, move)
	if err != nil {
		return Verdict{}, err
	}
	answered, _ := ask.receipt(move.verb, verdict)
	if verdict.Verdict != verdictOK {
		return verdict, e.store.Put(ctx, answered)
	}
	g.Value.Level = move.to(g.Value.Level, ask.Quantity)
	moved := g.Next()
	if s.limit != catalog.Unlimited && alarms(cat, s.limit, *s.remaining()) != alarms(cat, s.limit, *verdict.Remaining) {
		defer e.agenda.Nudge(ask.Org) // even after an error, which may be only a lost reply
	}
	if err := e.documents.Save(ctx, answered, moved); err != nil {
		return Verdict{}, err
	}
	return verdict, nil
}

// moveWithAccount gives the move an audit entry, and the org's chores their nudge.
func (e *Engine) moveWithAccount(ctx context.Context, by Origin, ask Ask, move gaugeMove) (verdict Verdict, err error) {
	_, err = e.change(ctx, by, ask.Org, "gauge."+move.verb, func(a *Account) error {
		inv, err := e.inventoryOf(ctx, a)
		if err != nil {
			return err
		}
		s, err := inv.stock(ask.Meter)
		if err != nil {
			return err
		}
		keyed := ask.IdempotencyKey != ""
		if keyed {
			first, err := Load[receipt](ctx, e.store, ask.receiptRef())
			if first.Version > 0 && err == nil {
				verdict, err = first.Value.answer(ask, move.verb)
			}
			if first.Version > 0 || err != nil {
				return err
			}
		}
		if verdict, err = s.judge(inv.rights, ask, move); err != nil {
			return err
		}
		answered, _ := ask.receipt(move.verb, verdict)
		if verdict.Verdict != verdictOK {
			return e.store.Put(ctx, answered)
		}
		if keyed {
			a.attach(answered)
		}
		if from, to := s.Value.Level, move.to(s.Value.Level, ask.Quantity); from != to {
			s.Value.Level = to
			inv.note(by, "gauge."+move.verb, s, Difference{"gauges." + ask.Meter, strconv.FormatInt(from, 10), strconv.FormatInt(to, 10)})
		}
		return nil
	})
	return verdict, err
}

func (s *stock) judge(rights *Entitlements, ask Ask, move gaugeMove) (Verdict, error) {
	after, level := *s, move.to(s.Value.Level, ask.Quantity)
	after.pooled += level - s.Value.Level
	refusal, refused := rights.refuseWork(s.meter)
	switch {
	case move.limited && refusal.Cause == Unavailable:
		return Verdict{}, &RefusedError{refusal}
	case move.limited && refused:
		return refusedVerdict(rights.Catalog, &refusal, 0), nil
	case move.limited && after.shortfall() > 0:
		return refusedVerdict(rights.Catalog, rights.refuseGauge(s.meter), *s.remaining()), nil
	case level < 0 && len(s.Value.Holdings) > 0:
		return Verdict{}, &FieldError{"quantity", fmt.Sprintf("only %d units have no name; remove a holding by its name", s.Value.Level)}
	case level < 0 || level > catalog.MaxLimit:
		return Verdict{}, &FieldError{"quantity", fmt.Sprintf("the gauge is at %d, and must stay from 0 to %d", s.Value.Level, catalog.MaxLimit)}
	default:
		return Verdict{Verdict: verdictOK, Remaining: after.remaining()}, nil
	}
}

func gaugeNamed(cat *catalog.Catalog, name string) (*catalog.Meter, error) {
	switch meter := cat.Meter(name); {
	case meter == nil:
		return nil, unknownMeter(cat, name)
	case meter.Kind != catalog.Gauge:
		return nil, &FieldError{"meter", name + " is a counter, which only rises; only a gauge can be released, set or have holdings"}
	default:
		return meter, nil
	}
}

// gaugeLimit is 0 for a gauge that the org's plan does not include.
func (e *Entitlements) gaugeLimit(meter *catalog.Meter) int64 {
	if right := e.Meters[meter.Index]; right.Included {
		return right.Quotas[0].Limit
	}
	return 0
}

// refuseGauge is for a gauge that has no room.
func (e *Entitlements) refuseGauge(meter *catalog.Meter) *Refusal {
	if right := e.Meters[meter.Index]; right.Included {
		return e.refuseQuota(meter, &right.Quotas[0])
	}
	return new(e.refuseMeter(meter.Name))
}
