package meter

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A gauge moves seldom and both ways, so it needs no lease: it is a document,
// changed by compare-and-set together with its receipt.
const kindGauge = "gauge"

type gauge struct {
	Level int64 `json:"level"`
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

// Release lowers a gauge, in any state of the org.
func (e *Engine) Release(ctx context.Context, ask Ask) (Verdict, error) {
	if _, err := e.meterOf(ask); err != nil {
		return Verdict{}, err
	}
	return e.moveGauge(ctx, ask, releaseGauge)
}

// SetGauge records a level that is already a fact, even one past the limit.
func (e *Engine) SetGauge(ctx context.Context, org, meter string, level int64) (Verdict, error) {
	if level < 0 || level > catalog.MaxLimit {
		return Verdict{}, &FieldError{"value", fmt.Sprintf("use a whole number from 0 to %d", catalog.MaxLimit)}
	}
	return e.moveGauge(ctx, Ask{Org: org, Meter: meter, Quantity: level}, setGauge)
}

func (e *Engine) checkGauge(ctx context.Context, ask Ask) (Verdict, error) {
	g, err := Load[gauge](ctx, e.store, gaugeRef(ask.Org, ask.Meter))
	if err != nil {
		return Verdict{}, err
	}
	verdict, err := e.judgeGauge(ctx, ask, consumeGauge, g.Value.Level)
	if verdict.Verdict == verdictOK && verdict.Remaining != nil {
		*verdict.Remaining += ask.Quantity
	}
	return verdict, err
}

func (e *Engine) moveGauge(ctx context.Context, ask Ask, move gaugeMove) (verdict Verdict, err error) {
	// Even without the caller's key, a receipt keeps a lost reply from moving it twice.
	ask.IdempotencyKey = cmp.Or(ask.IdempotencyKey, rand.Text())
	err = retryConflicts(ctx, func() error {
		docs, err := e.store.Get(ctx, gaugeRef(ask.Org, ask.Meter), ask.receiptRef())
		if err != nil {
			return err
		}
		g, gaugeErr := Decode[gauge](docs[0])
		first, receiptErr := Decode[receipt](docs[1])
		if err := errors.Join(gaugeErr, receiptErr); err != nil {
			return err
		}
		if first.Version > 0 {
			if g.Version > 0 {
				e.documents.journal(docs[0]) // the first attempt may have lost its reply before it did
			}
			verdict, err = first.Value.answer(ask, move.verb)
			return err
		}
		if verdict, err = e.judgeGauge(ctx, ask, move, g.Value.Level); err != nil {
			return err
		}
		answered, _ := ask.receipt(move.verb, verdict)
		if verdict.Verdict != verdictOK {
			return e.store.Put(ctx, answered)
		}
		g.Value.Level = move.to(g.Value.Level, ask.Quantity)
		moved := g.Next()
		if err := e.store.Put(ctx, answered, moved); err != nil {
			return err
		}
		e.documents.journal(moved)
		return nil
	})
	return verdict, err
}

func (e *Engine) judgeGauge(ctx context.Context, ask Ask, move gaugeMove, level int64) (Verdict, error) {
	cat := e.Catalog()
	meter := cat.Meter(ask.Meter)
	if meter == nil {
		return Verdict{}, unknownMeter(cat, ask.Meter)
	}
	if meter.Kind != catalog.Gauge {
		return Verdict{}, &FieldError{"meter", ask.Meter + " is a counter, which only rises; only a gauge can be released or set"}
	}
	account, err := e.storedAccount(ctx, ask.Org)
	if err != nil {
		return Verdict{}, err
	}
	rights := Entitle(cat, &account.Value, e.now())
	right, next, limit := rights.Meters[meter.Index], move.to(level, ask.Quantity), int64(0)
	if right.Included {
		limit = right.Quotas[0].Limit
	}
	refusal, refused := rights.refuseWork(meter)
	switch {
	case move.limited && refusal.Cause == Unavailable:
		return Verdict{}, &RefusedError{refusal}
	case move.limited && refused:
		return refusedVerdict(cat, &refusal, 0), nil
	case move.limited && !right.Included:
		return refusedVerdict(cat, new(rights.refuseMeter(meter.Name)), 0), nil
	case move.limited && limit != catalog.Unlimited && next > limit:
		return refusedVerdict(cat, rights.refuseQuota(meter, &right.Quotas[0]), max(0, limit-level)), nil
	case next < 0 || next > catalog.MaxLimit:
		return Verdict{}, &FieldError{"quantity", fmt.Sprintf("the gauge is at %d, and must stay from 0 to %d", level, catalog.MaxLimit)}
	case limit == catalog.Unlimited:
		return Verdict{Verdict: verdictOK}, nil
	default:
		return Verdict{Verdict: verdictOK, Remaining: new(max(0, limit-next))}, nil
	}
}
