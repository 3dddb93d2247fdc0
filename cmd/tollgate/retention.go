package main

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

func (n *node) startRetention(context.Context) error {
	days := func(count uint16) time.Duration { return time.Duration(count) * 24 * time.Hour }
	n.inBackground(rollup.Retention{
		Ledger: n.ledger, Events: days(n.flags.KeepEvents), Minutes: days(n.flags.KeepMinutes), Hours: days(n.flags.KeepHours),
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
