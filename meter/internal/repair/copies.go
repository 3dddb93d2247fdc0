package repair

import (
	"context"
	"fmt"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/rollup"
)

// CopyMissedVersions journals the documents of some
// kinds that have moved on in the store and not in the ledger. That follows
// a lost reply, a death just after a write, or a lost journal, and would have a
// repair bring back an earlier version.
func (a Audit) CopyMissedVersions(ctx context.Context, kinds ...string) error {
	paged := map[string]bool{} // the orgs that have pages of holdings
	for _, kind := range kinds {
		err := eachDocumentPage(ctx, a.Ledger, kind, func(ctx context.Context, copies []rollup.Document) error {
			refs := make([]docstore.Ref, len(copies))
			for i, c := range copies {
				refs[i] = docstore.Ref{Scope: c.Scope, Kind: c.Kind, ID: c.ID}
			}
			stored, err := a.Store.Get(ctx, refs...)
			for i := 0; i < len(stored) && err == nil; i++ {
				if err = a.copyIfLater(stored[i], copies[i].Version); holding.HasPages(stored[i]) {
					paged[stored[i].Scope] = true
				}
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("compare each %s with its copy: %w", kind, err)
		}
	}
	if err := a.copyMissedPages(ctx, paged); err != nil {
		return fmt.Errorf("compare the pages of holdings with their copies: %w", err)
	}
	return nil
}

// copyMissedPages starts from the store, since the ledger may have a gauge and no version of one of its pages.
func (a Audit) copyMissedPages(ctx context.Context, orgs map[string]bool) error {
	if len(orgs) == 0 {
		return nil
	}
	versions := map[[2]string]int64{}
	err := eachDocumentPage(ctx, a.Ledger, holding.PageKind, func(_ context.Context, copies []rollup.Document) error {
		for _, c := range copies {
			versions[[2]string{c.Scope, c.ID}] = c.Version
		}
		return nil
	})
	if err != nil {
		return err
	}
	for org := range orgs {
		pages, err := docstore.Within(ctx, func(ctx context.Context) ([]rollup.Document, error) { return holding.Pages(ctx, a.Store, org) })
		for i := 0; i < len(pages) && err == nil; i++ {
			err = a.copyIfLater(pages[i], versions[[2]string{org, pages[i].ID}])
		}
		if err != nil && !a.Documents.Damage.Report(err) {
			return err
		}
	}
	return nil
}

func (a Audit) copyIfLater(stored rollup.Document, copied int64) error {
	if stored.Version <= copied || a.Documents.Damage.Report(checkReadable(stored)) {
		return nil
	}
	return a.Documents.Copy(stored)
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
