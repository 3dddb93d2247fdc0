package answer

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Receipt keeps the first answer that was given under an idempotency key.
type Receipt struct {
	Request string  `json:"request"` // a digest
	Attempt string  `json:"attempt"` // random, so that only one attempt can have written it
	Verdict Verdict `json:"verdict"`
}

// ReceiptRef names the receipt of an ask.
func ReceiptRef(a Ask) docstore.Ref {
	return docstore.Ref{Scope: a.Org, Kind: docstore.ReceiptKind, ID: a.IdempotencyKey}
}

// Digest tells an ask from another under the same key.
func Digest(a Ask, verb string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %s %d %s", verb, a.Meter, a.Quantity, a.Metadata))
	return hex.EncodeToString(sum[:12])
}

// NewReceipt returns the document that keeps a verdict, and the attempt that it names.
func NewReceipt(a Ask, verb string, v Verdict) (doc rollup.Document, attempt string) {
	r := docstore.Versioned[Receipt]{Ref: ReceiptRef(a), Value: Receipt{Digest(a, verb), rand.Text()[:13], v}}
	return r.Next(), r.Value.Attempt
}

// Answer is the verdict kept, if the ask is the one that got it.
func (r *Receipt) Answer(ask Ask, verb string) (Verdict, error) {
	if r.Request != Digest(ask, verb) {
		return Verdict{}, account.ErrKeyReused
	}
	return r.Verdict, nil
}

// First reads the verdict that an ask is known to have got.
func First(ctx context.Context, store docstore.Store, ask Ask, verb string) (Verdict, error) {
	first, err := docstore.Load[Receipt](ctx, store, ReceiptRef(ask))
	if err != nil {
		return Verdict{}, err
	}
	if first.Version == 0 {
		return Verdict{}, errors.New("the receipt expired just now; ask again")
	}
	return first.Value.Answer(ask, verb)
}
