package main

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *node) startRetention(context.Context) error {
	n.inBackground(rollup.Retention{
		Ledger: n.ledger, Events: n.flags.KeepEvents, Minutes: n.flags.KeepMinuteRollups, Hours: n.flags.KeepHourRollups,
		Needed: n.neededByInvoices, Now: n.now, Log: n.log,
	}.Run)
	return nil
}

func (n *node) neededByInvoices(ctx context.Context) (time.Time, error) {
	if n.reconciler == nil {
		return time.Time{}, nil
	}
	return n.reconciler.Needed(ctx)
}
