package node

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/tollgate-gw/tollgate/gateway/internal/installation"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// The functions here start only the parts of a node that their work needs, and stop them again.

// ShipJournal does for a stopped node what its next start would: it ships the
// journal and settles its leases. It returns what the journal held.
func ShipJournal(ctx context.Context, cfg Config) (before meter.JournalSummary, err error) {
	n := newNode(cfg)
	var after meter.JournalSummary
	inspect := func(context.Context) (err error) {
		n.atStop(func() (err error) { // last but for the lock
			after, err = meter.InspectJournal(cfg.DataDir.Journal())
			return err
		})
		before, err = meter.InspectJournal(cfg.DataDir.Journal())
		return err
	}
	// A stop would give a long backlog only a few seconds.
	flush := func(ctx context.Context) error { return n.Shipper.Flush(ctx) }
	if err := n.start(ctx, n.claimDataDir, inspect, n.openStores, n.joinFleet, n.startJournal, n.startMeter, flush); err != nil {
		return before, err
	}
	if err := n.unwind(); err != nil {
		return before, err
	}
	if len(after.Segments) > 0 {
		return before, errors.New("part of the journal is left; keep the directory, and run this again when both stores answer")
	}
	return before, nil
}

// Restore fills empty stores from a backup that has the id which [rollup.CheckBackup] gave. It
// returns the meters with usage that cfg's catalog has no counter for.
func Restore(ctx context.Context, cfg Config, backup io.Reader, id string) (uncounted []string, err error) {
	n := newNode(cfg)
	opening, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if cfg.mode() == fleet {
		err = n.start(opening, n.openFleetToRestore)
	} else {
		err = n.start(opening, n.claimDataDir, n.openStores)
	}
	if err != nil {
		return nil, err
	}
	meters := map[string]bool{}
	rebuild := meter.Rebuild{
		Catalog: cfg.Catalog, Store: n.Store, Ledger: n.Ledger, Now: n.cfg.Now, Expired: n.expired,
		Uncounted: func(meter string) { meters[meter] = true },
	}
	err = rollup.Restore(ctx, n.Ledger, backup, id, n.cfg.Now(), func(ctx context.Context) error {
		if n.installation != nil { // only now does the ledger know whose copy it is
			joining, cancel := context.WithTimeout(ctx, openTimeout)
			defer cancel()
			if _, err := n.installation.Join(joining); err != nil {
				return err
			}
		}
		return rebuild.Run(ctx)
	})
	return slices.Sorted(maps.Keys(meters)), errors.Join(err, n.unwind())
}

func (n *Node) openFleetToRestore(ctx context.Context) error {
	err := n.openFleet(ctx, installation.Restore)
	if err == nil {
		_, err = n.installation.BindLedger(ctx)
	}
	return err
}
