package rollup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"
)

const pruneEvery = time.Hour

// Retention drops a ledger's fine detail by whole UTC months. Rollups by day
// and month, tallies and documents stay for good. Memos go once they have expired.
type Retention struct {
	Ledger Ledger
	// How long raw events, and rollups by minute and by hour, are kept at least.
	// Zero is for ever.
	Events, Minutes, Hours time.Duration
	// Needed gives the start of the earliest period whose invoice is open or not
	// reconciled, or the zero time if there is none. Nothing from then on is
	// dropped, and on an error nothing at all. It is nil where nothing is billed.
	Needed func(context.Context) (time.Time, error)
	Now    func() time.Time
	Log    *slog.Logger
}

// Run prunes now and then every hour, until ctx ends. Every node may do so.
func (r Retention) Run(ctx context.Context) {
	for {
		round, cancel := context.WithTimeout(ctx, pruneEvery)
		if err := r.Prune(round); err != nil && ctx.Err() == nil {
			cmp.Or(r.Log, slog.Default()).Warn("old usage stays in the ledger for now", "error", err)
		}
		cancel()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pruneEvery):
		}
	}
}

// Prune drops what is past its time.
func (r Retention) Prune(ctx context.Context) error {
	return errors.Join(r.pruneUsage(ctx), dropOldMemos(ctx, r.Ledger, r.Now()))
}

func (r Retention) pruneUsage(ctx context.Context) (err error) {
	if r.Events == 0 && r.Minutes == 0 && r.Hours == 0 {
		return nil
	}
	var needed time.Time
	if r.Needed != nil {
		if needed, err = r.Needed(ctx); err != nil {
			return fmt.Errorf("ask what invoices need: %w", err)
		}
	}
	for grain, keep := range map[Grain]time.Duration{Raw: r.Events, Minute: r.Minutes, Hour: r.Hours} {
		from := r.Now().Add(-keep)
		if !needed.IsZero() && needed.Before(from) {
			from = needed
		}
		horizon := Month.Floor(from.Unix())
		if keep == 0 || horizon <= 0 {
			continue
		}
		// The horizon goes first, so that no report is answered from what is half gone.
		noted := Document{Kind: HorizonKind, ID: horizonID(grain), Version: horizon, Body: "{}"}
		if err := r.Ledger.Write(ctx, &Batch{Written: r.Now(), Documents: []Document{noted}}); err != nil {
			return err
		}
		if err := r.Ledger.Drop(ctx, grain, time.Unix(horizon, 0).UTC()); err != nil {
			return err
		}
	}
	return nil
}

func horizonID(g Grain) string { return strconv.FormatInt(int64(g), 10) }

// checkKept refuses a question that needs what has been dropped, since its
// answer would be too low and look right.
func checkKept(ctx context.Context, ledger Ledger, byGrain map[Grain][]Range) error {
	if len(byGrain[Raw])+len(byGrain[Minute])+len(byGrain[Hour]) == 0 {
		return nil
	}
	horizons := map[string]int64{}
	if err := ledger.Documents(ctx, HorizonKind, func(d Document) { horizons[d.ID] = d.Version }); err != nil {
		return err
	}
	for _, detail := range []struct {
		grain         Grain
		name, instead string
	}{
		{Hour, "rollups by hour", "whole UTC days"},
		{Minute, "rollups by minute", "whole UTC hours"},
		{Raw, "raw events", "whole minutes and no metadata"},
	} {
		if ranges, horizon := byGrain[detail.grain], horizons[horizonID(detail.grain)]; len(ranges) > 0 && ranges[0].From.Unix() < horizon {
			return &QueryError{"from", fmt.Sprintf("%s are kept from %s on; before that, ask for %s",
				detail.name, time.Unix(horizon, 0).UTC().Format(time.DateOnly), detail.instead)}
		}
	}
	return nil
}
