package holding

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// Kind is that of a gauge's document.
//
// A gauge moves seldom and both ways, so it needs no lease: it is a document,
// changed by compare-and-set together with its receipt. While it has holdings
// it changes only together with the account, since they bear on other gauges.
const Kind = "gauge"

type gauge struct {
	Level int64 `json:"level"`           // the units that have no name
	Named int64 `json:"named,omitempty"` // the holdings that counted when it was stored
	Paged int   `json:"paged,omitempty"` // how many holdings its pages have
	// Inline is where format 1 had them, oldest first. The gauge's next change moves them to pages.
	Inline []record `json:"holdings,omitempty"`
}

func gaugeRef(org, meter string) docstore.Ref { return docstore.Ref{Scope: org, Kind: Kind, ID: meter} }

// A gaugeMove gives the level that a quantity takes a gauge to.
type gaugeMove struct {
	verb    string
	limited bool // the org must have room
	to      func(level, quantity int64) int64
}

var (
	consumeGauge = gaugeMove{answer.Consume, true, func(level, quantity int64) int64 { return level + quantity }}
	releaseGauge = gaugeMove{"release", false, func(level, quantity int64) int64 { return level - quantity }}
	setGauge     = gaugeMove{"set", false, func(_, quantity int64) int64 { return quantity }}
)

var errHasHoldings = errors.New("the gauge has holdings")

// Consume raises a gauge's unnamed units if the org has room for them all.
func (gs *Gauges) Consume(ctx context.Context, ask answer.Ask) (answer.Verdict, error) {
	return gs.moveGauge(ctx, ask, consumeGauge)
}

// Release lowers a gauge's unnamed units, in any state of the org.
func (gs *Gauges) Release(ctx context.Context, ask answer.Ask) (answer.Verdict, error) {
	return gs.moveGauge(ctx, ask, releaseGauge)
}

// SetGauge records a level of unnamed units that is already a fact, even one
// past the limit. Holdings count on top of it.
func (gs *Gauges) SetGauge(ctx context.Context, by account.Origin, org, meter string, level int64) (answer.Verdict, error) {
	if level < 0 || level > catalog.MaxLimit {
		return answer.Verdict{}, &account.FieldError{Field: "value", Reason: fmt.Sprintf("use a whole number from 0 to %d", catalog.MaxLimit)}
	}
	return gs.moveWithAccount(ctx, by, answer.Ask{Org: org, Meter: meter, Quantity: level}, setGauge)
}

// Check says what Consume would answer, and changes nothing.
func (gs *Gauges) Check(ctx context.Context, ask answer.Ask) (answer.Verdict, error) {
	inv, err := gs.readInventory(ctx, ask.Org)
	if err != nil {
		return answer.Verdict{}, err
	}
	s, err := inv.stock(ask.Meter)
	if err != nil {
		return answer.Verdict{}, err
	}
	verdict, err := s.judge(inv.rights, ask, consumeGauge)
	if verdict.Verdict == answer.OK {
		verdict.Remaining = s.remaining()
	}
	return verdict, err
}

func (gs *Gauges) moveGauge(ctx context.Context, ask answer.Ask, move gaugeMove) (verdict answer.Verdict, err error) {
	// Even without the caller's key, a receipt keeps a lost reply from moving it twice.
	ask.IdempotencyKey = cmp.Or(ask.IdempotencyKey, rand.Text())
	err = docstore.RetryConflicts(ctx, func() (err error) {
		verdict, err = gs.moveAlone(ctx, ask, move)
		return err
	})
	if errors.Is(err, errHasHoldings) {
		return gs.moveWithAccount(ctx, account.Origin{Actor: "app"}, ask, move)
	}
	return verdict, err
}

func (gs *Gauges) moveAlone(ctx context.Context, ask answer.Ask, move gaugeMove) (answer.Verdict, error) {
	docs, err := gs.accounts.Documents.Store.Get(ctx, gaugeRef(ask.Org, ask.Meter), answer.ReceiptRef(ask))
	if err != nil {
		return answer.Verdict{}, err
	}
	g, gaugeErr := docstore.Decode[gauge](docs[0])
	first, receiptErr := docstore.Decode[answer.Receipt](docs[1])
	switch err := errors.Join(gaugeErr, receiptErr); {
	case err != nil:
		return answer.Verdict{}, err
	case first.Version > 0:
		if g.Version > 0 {
			gs.accounts.Documents.CopyOrOwe(docs...) // the first attempt may have lost its reply before it did
		}
		return first.Value.Answer(ask, move.verb)
	case g.Value.Paged > 0 || len(g.Value.Inline) > 0:
		return answer.Verdict{}, errHasHoldings
	}
	cat := gs.accounts.Catalog()
	meter, err := gaugeNamed(cat, ask.Meter)
	if err != nil {
		return answer.Verdict{}, err
	}
	acct, err := gs.accounts.Stored(ctx, ask.Org)
	if err != nil {
		return answer.Verdict{}, err
	}
	rights := account.Entitle(cat, &acct.Value, gs.accounts.Now())
	s := stock{Versioned: g, meter: meter, limit: gaugeLimit(rights, meter), pooled: g.Value.Level}
	verdict, err := s.judge(rights, ask, move)
	if err != nil {
		return answer.Verdict{}, err
	}
	answered, _ := answer.NewReceipt(ask, move.verb, verdict)
	if verdict.Verdict != answer.OK {
		return verdict, gs.accounts.Documents.Save(ctx, answered)
	}
	g.Value.Level = move.to(g.Value.Level, ask.Quantity)
	moved := g.Next()
	if s.limit != catalog.Unlimited && account.Alarms(cat, s.limit, *s.remaining()) != account.Alarms(cat, s.limit, *verdict.Remaining) {
		defer gs.accounts.Agenda.Nudge(ask.Org) // even after an error, which may be only a lost reply
	}
	if err := gs.accounts.Documents.Save(ctx, answered, moved); err != nil {
		return answer.Verdict{}, err
	}
	return verdict, nil
}

// moveWithAccount gives the move an audit entry, and the org's jobs their nudge.
func (gs *Gauges) moveWithAccount(ctx context.Context, by account.Origin, ask answer.Ask, move gaugeMove) (verdict answer.Verdict, err error) {
	_, err = gs.accounts.Change(ctx, by, ask.Org, "gauge."+move.verb, func(a *account.Draft) error {
		inv, err := gs.inventoryOf(ctx, a)
		if err != nil {
			return err
		}
		s, err := inv.stock(ask.Meter)
		if err != nil {
			return err
		}
		keyed := ask.IdempotencyKey != ""
		if keyed {
			first, err := docstore.Load[answer.Receipt](ctx, gs.accounts.Documents.Store, answer.ReceiptRef(ask))
			if first.Version > 0 && err == nil {
				verdict, err = first.Value.Answer(ask, move.verb)
			}
			if first.Version > 0 || err != nil {
				return err
			}
		}
		if verdict, err = s.judge(inv.rights, ask, move); err != nil {
			return err
		}
		answered, _ := answer.NewReceipt(ask, move.verb, verdict)
		if verdict.Verdict != answer.OK {
			return gs.accounts.Documents.Save(ctx, answered)
		}
		if keyed {
			a.Attach(answered)
		}
		if from, to := s.Value.Level, move.to(s.Value.Level, ask.Quantity); from != to {
			s.Value.Level = to
			inv.note(by, "gauge."+move.verb, s, account.Difference{Field: "gauges." + ask.Meter, From: strconv.FormatInt(from, 10), To: strconv.FormatInt(to, 10)})
		}
		return nil
	})
	return verdict, err
}

func (s *stock) judge(rights *account.Entitlements, ask answer.Ask, move gaugeMove) (answer.Verdict, error) {
	after, level := *s, move.to(s.Value.Level, ask.Quantity)
	after.pooled += level - s.Value.Level
	refusal, refused := account.RefuseWork(rights, s.meter)
	switch {
	case move.limited && refusal.Cause == account.Unavailable:
		return answer.Verdict{}, &account.RefusedError{Refusal: refusal}
	case move.limited && refused:
		return answer.Refused(rights.Catalog, &refusal, 0), nil
	case move.limited && after.shortfall() > 0:
		return answer.Refused(rights.Catalog, refuseGauge(rights, s.meter), *s.remaining()), nil
	case level < 0 && len(s.holdings) > 0:
		return answer.Verdict{}, &account.FieldError{Field: "quantity", Reason: fmt.Sprintf("only %d units have no name; remove a holding by its name", s.Value.Level)}
	case level < 0 || level > catalog.MaxLimit:
		return answer.Verdict{}, &account.FieldError{Field: "quantity", Reason: fmt.Sprintf("the gauge is at %d, and must stay from 0 to %d", s.Value.Level, catalog.MaxLimit)}
	default:
		return answer.Verdict{Verdict: answer.OK, Remaining: after.remaining()}, nil
	}
}

func gaugeNamed(cat *catalog.Catalog, name string) (*catalog.Meter, error) {
	switch meter := cat.Meter(name); {
	case meter == nil:
		return nil, account.UnknownMeter(cat, name)
	case meter.Kind != catalog.Gauge:
		return nil, &account.FieldError{Field: "meter", Reason: name + " is a counter, which only rises; only a gauge can be released, set or have holdings"}
	default:
		return meter, nil
	}
}

// gaugeLimit is 0 for a gauge that the org's plan does not include.
func gaugeLimit(e *account.Entitlements, meter *catalog.Meter) int64 {
	if right := e.Meters[meter.Index]; right.Included {
		return right.Quotas[0].Limit
	}
	return 0
}

// refuseGauge is for a gauge that has no room.
func refuseGauge(e *account.Entitlements, meter *catalog.Meter) *account.Refusal {
	if right := e.Meters[meter.Index]; right.Included {
		return account.RefuseQuota(e, meter, &right.Quotas[0])
	}
	return new(account.RefuseMeter(e, meter.Name))
}
