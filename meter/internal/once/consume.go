package once

import (
	"context"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/admit"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
)

// Check says what Consume would answer, and changes nothing.
func (w *Work) Check(ctx context.Context, ask answer.Ask, meter *catalog.Meter) (answer.Verdict, error) {
	_, verdict, err := w.reserveOrHold(ctx, ask, meter, lease.Check)
	return verdict, err
}

// Consume takes units of a counter, from the same leases as proxied requests do.
func (w *Work) Consume(ctx context.Context, ask answer.Ask, meter *catalog.Meter) (answer.Verdict, error) {
	if ask.IdempotencyKey != "" {
		return w.consumeOnce(ctx, ask, meter)
	}
	t, verdict, err := w.reserveOrHold(ctx, ask, meter, lease.Consume)
	if verdict.Verdict == answer.Held {
		return w.hold(ctx, ask, verdict)
	}
	if err != nil || verdict.Verdict != answer.OK {
		return verdict, err
	}
	defer t.Cancel()
	return verdict, t.Settle(useOf(ask), nil)
}

func useOf(a answer.Ask) admit.Use { return admit.Use{Request: a.IdempotencyKey, Metadata: a.Metadata} }

// reserveFor leaves what it reserves on the ticket when the verdict is ok.
// The rate limit is the proxy's, and does not apply.
func (w *Work) reserveFor(ctx context.Context, ask answer.Ask, meter *catalog.Meter, mode lease.Mode) (*admit.Ticket, answer.Verdict, error) {
	t, err := w.Gate.Begin(ctx, ask.Org)
	if err != nil {
		return nil, answer.Verdict{}, err
	}
	if lapse, lapsed := account.RefuseWork(t.View.Entitlements, meter); lapsed {
		t.Refuse(lapse)
	} else {
		t.Reserve(mode, []catalog.Charge{{Meter: meter, Quantity: ask.Quantity}})
	}
	if refusal := t.Refusal(); refusal != nil && refusal.Cause == account.Unavailable {
		return nil, answer.Verdict{}, refused(*refusal)
	}
	return t, t.Verdict(), nil
}
