package node

import (
	"context"

	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *Node) startRetention(context.Context) error {
	n.inBackground(rollup.Retention{
		Ledger: n.Ledger, Events: n.cfg.KeepEvents, Minutes: n.cfg.KeepMinuteRollups, Hours: n.cfg.KeepHourRollups,
		NeededByOrg: n.neededByInvoices, Now: n.cfg.Now, Log: n.log,
	}.Run)
	return nil
}

func (n *Node) neededByInvoices(ctx context.Context) (rollup.Needs, error) {
	if n.Reconciler == nil {
		return rollup.Needs{}, nil
	}
	return n.Reconciler.NeededByOrg(ctx)
}
