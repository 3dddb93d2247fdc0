package meter

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/rollup"
)

// ErrOutdated means that the document given to [Engine.Record] was not the next
// version of the stored one.
var ErrOutdated = errors.New("someone else has just changed the same record")

// Record saves another package's document of an org, and an entry in that org's
// audit log, both or neither.
func (e *Engine) Record(ctx context.Context, by Origin, action string, doc rollup.Document, diff ...Difference) error {
	_, err := e.change(ctx, by, doc.Scope, action, func(a *Account) error {
		stored, err := e.store.Get(ctx, Ref{doc.Scope, doc.Kind, doc.ID})
		if err != nil {
			return err
		}
		if stored[0].Version != doc.Version-1 {
			return ErrOutdated
		}
		a.attach(doc, diff...)
		return nil
	})
	return err
}
