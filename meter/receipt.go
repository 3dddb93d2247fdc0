package meter

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// A receipt is the one kind of document that a store forgets, after
// ReceiptLife. It is written once, never listed and never signalled.
const (
	ReceiptKind = "receipt"
	ReceiptLife = 24 * time.Hour
)

// ErrKeyReused means that an idempotency key came again with another request.
var ErrKeyReused = errors.New("the idempotency key was used for another request")

// A receipt keeps the first answer that was given under an idempotency key.
type receipt struct {
	Request string  `json:"request"` // a digest
	Attempt string  `json:"attempt"` // random, so that only one attempt can have written it
	Verdict Verdict `json:"verdict"`
}

func (a *Ask) receiptRef() Ref { return Ref{a.Org, ReceiptKind, a.IdempotencyKey} }

func (a *Ask) digest(verb string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %s %d %s", verb, a.Meter, a.Quantity, a.Metadata))
	return hex.EncodeToString(sum[:12])
}

func (a *Ask) receipt(verb string, v Verdict) (doc rollup.Document, attempt string) {
	r := Versioned[receipt]{Ref: a.receiptRef(), Value: receipt{a.digest(verb), rand.Text()[:13], v}}
	return r.Next(), r.Value.Attempt
}

func (r *receipt) answer(ask Ask, verb string) (Verdict, error) {
	if r.Request != ask.digest(verb) {
		return Verdict{}, ErrKeyReused
	}
	return r.Verdict, nil
}

func (e *Engine) firstAnswer(ctx context.Context, ask Ask, verb string) (Verdict, error) {
	first, err := Load[receipt](ctx, e.store, ask.receiptRef())
	if err != nil {
		return Verdict{}, err
	}
	if first.Version == 0 {
		return Verdict{}, errors.New("the receipt expired just now; ask again")
	}
	return first.Value.answer(ask, verb)
}
