package meter

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/rollup"
)

// CopyMissedVersions journals the accounts, gauges, held work and documents of
// other kinds that have moved on in the store and not in the ledger. That follows
// a lost reply, a death just after a write, or a lost journal, and would have a
// repair bring back an earlier version.
func (e *Engine) CopyMissedVersions(ctx context.Context, ledger rollup.Ledger, otherKinds ...string) error {
	for _, kind := range append([]string{account.Kind, holding.Kind, kindHeldQueue, kindHeld}, otherKinds...) {
		err := eachDocumentPage(ctx, ledger, kind, func(ctx context.Context, copies []rollup.Document) error {
			refs := make([]Ref, len(copies))
			for i, c := range copies {
				refs[i] = Ref{Scope: c.Scope, Kind: c.Kind, ID: c.ID}
			}
			stored, err := e.store.Get(ctx, refs...)
			for i := 0; i < len(stored) && err == nil; i++ {
				if stored[i].Version > copies[i].Version && !e.documents.Damage.Report(checkReadable(stored[i])) {
					err = e.documents.Copy(stored[i])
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
		_, err = Decode[any](doc)
	}
	return err
}
