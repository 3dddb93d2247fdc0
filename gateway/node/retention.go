package node

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *Node) startRetention(context.Context) error {
	n.inBackground(rollup.Retention{
		Ledger: n.Ledger, Events: n.cfg.KeepEvents, Minutes: n.cfg.KeepMinuteRollups, Hours: n.cfg.KeepHourRollups,
		Needed: n.neededByInvoices, Now: n.cfg.Now, Log: n.log,
	}.Run)
	return nil
}

func (n *Node) neededByInvoices(ctx context.Context) (time.Time, error) {
	if n.Reconciler == nil {
		return time.Time{}, nil
	}
	return n.Reconciler.Needed(ctx)
}
