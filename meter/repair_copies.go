package meter

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/tollgate-gw/tollgate/rollup"
)

// maxOwedBytes is tens of thousands of changes.
const maxOwedBytes = 32 << 20

// owedCopies are changes that are in force, and wait for room in the journal.
type owedCopies struct {
	mu      sync.Mutex
	changes [][]rollup.Document
	bytes   int
}

func sizeOf(docs []rollup.Document) (bytes int) {
	const overhead = 100
	for _, d := range docs {
		bytes += overhead + len(d.ID) + len(d.Body)
	}
	return bytes
}

func (o *owedCopies) add(docs []rollup.Document) (fits bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	size := sizeOf(docs)
	if fits = o.bytes+size <= maxOwedBytes; fits {
		o.changes, o.bytes = append(o.changes, slices.Clone(docs)), o.bytes+size
	}
	return fits
}

// journalOwed stops at the first change that there is still no room for.
func (d Documents) journalOwed() error {
	o := d.owed
	o.mu.Lock()
	defer o.mu.Unlock()
	for ; len(o.changes) > 0; o.changes = o.changes[1:] {
		if err := d.Copy(o.changes[0]...); err != nil {
			return err
		}
		o.bytes -= sizeOf(o.changes[0])
	}
	o.changes = nil
	return nil
}

// CopyMissedVersions journals the accounts, gauges, held work and documents of
// other kinds that have moved on in the store and not in the ledger. That follows
// a lost reply, a death just after a write, or a lost journal, and would have a
// repair bring back an earlier version.
func (e *Engine) CopyMissedVersions(ctx context.Context, ledger rollup.Ledger, otherKinds ...string) error {
	for _, kind := range append([]string{kindAccount, kindGauge, kindHeldQueue, kindHeld}, otherKinds...) {
		err := eachDocumentPage(ctx, ledger, kind, func(ctx context.Context, copies []rollup.Document) error {
			refs := make([]Ref, len(copies))
			for i, c := range copies {
				refs[i] = Ref{c.Scope, c.Kind, c.ID}
			}
			stored, err := e.store.Get(ctx, refs...)
			for i := 0; i < len(stored) && err == nil; i++ {
				if stored[i].Version > copies[i].Version {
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
