package main

import (
	"context"
	"fmt"
	"time"
)

// A servedCount counts the requests that were served, apart from the system's ledger.
type servedCount func(context.Context) (int64, error)

func exactly(n int) servedCount {
	return func(context.Context) (int64, error) { return int64(n), nil }
}

// checkCounts fails unless every request that a client saw answered was served,
// and the ledger and Stripe come to hold exactly those that were served.
func (g *gateway) checkCounts(ctx context.Context, count servedCount, answered int64) error {
	var served int64
	check := func() (err error) {
		if served, err = count(ctx); err != nil {
			return err
		}
		recorded := served
		if g.control != nil {
			if recorded, err = g.control.usage(ctx, ""); err != nil {
				return err
			}
		}
		return compareCounts(answered, served, recorded)
	}
	if err := await(ctx, check); err != nil || g.control == nil {
		return err
	}
	// A second reading, lest a ledger that overcounts be caught in passing.
	if err := pause(ctx, 150*time.Millisecond); err != nil {
		return err
	}
	if err := await(ctx, check); err != nil || g.billing == nil {
		return err
	}
	return g.billing.check(ctx, g.control, served)
}

// compareCounts allows for the requests that wrk abandons when it stops, which
// are served and never answered.
func compareCounts(answered, served, recorded int64) error {
	switch {
	case served < answered:
		return fmt.Errorf("%d requests were answered without being served", answered-served)
	case recorded != served:
		return fmt.Errorf("the ledger holds %d requests, but %d were served", recorded, served)
	}
	return nil
}
