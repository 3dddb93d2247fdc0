package repair

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// CopyMissedVersions journals the documents of some
// kinds that have moved on in the store and not in the ledger. That follows
// a lost reply, a death just after a write, or a lost journal, and would have a
// repair bring back an earlier version.
func (a Audit) CopyMissedVersions(ctx context.Context, kinds ...string) error {
	for _, kind := range kinds {
		err := eachDocumentPage(ctx, a.Ledger, kind, func(ctx context.Context, copies []rollup.Document) error {
			refs := make([]docstore.Ref, len(copies))
			for i, c := range copies {
				refs[i] = docstore.Ref{Scope: c.Scope, Kind: c.Kind, ID: c.ID}
			}
			stored, err := a.Store.Get(ctx, refs...)
			for i := 0; i < len(stored) && err == nil; i++ {
				if stored[i].Version > copies[i].Version && !a.Documents.Damage.Report(checkReadable(stored[i])) {
					err = a.Documents.Copy(stored[i])
				}
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("compare each %s with its copy: %w", kind, err)
		}
	}
	return nil
}

// checkReadable keeps damage out of the ledger, whose copy is what mends it.
func checkReadable(doc rollup.Document) (err error) {
	if doc.Kind == account.Kind {
		_, err = account.Decode(doc)
	} else {
		_, err = docstore.Decode[any](doc)
	}
	return err
}
