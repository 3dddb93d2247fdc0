package account

import (
	"context"
	"errors"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// ErrOutdated means that the document given to [Accounts.Record] was not the next
// version of the stored one.
var ErrOutdated = errors.New("someone else has just changed the same record")

// Record saves another package's document of an org, and an entry in that org's
// audit log, both or neither.
func (as *Accounts) Record(ctx context.Context, by Origin, action string, doc rollup.Document, diff ...Difference) error {
	_, err := as.Change(ctx, by, doc.Scope, action, func(a *Draft) error {
		stored, err := as.Documents.Store.Get(ctx, docstore.Ref{Scope: doc.Scope, Kind: doc.Kind, ID: doc.ID})
		if err != nil {
			return err
		}
		if stored[0].Version != doc.Version-1 {
			return ErrOutdated
		}
		a.Attach(doc, diff...)
		return nil
	})
	return err
}
