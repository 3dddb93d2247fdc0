package billing

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// orgsPerQuery bounds the length of a query, and the history that is in memory at once.
const orgsPerQuery = 200

// readOverage returns each org's overages, for the meters on which billed usage
// has reached the ledger since a time.
func readOverage(ctx context.Context, ledger rollup.Ledger, since time.Time) ([][]overage, error) {
	r := overageReader{found: map[string][]overage{}, putOff: map[string]map[string]int64{}}
	err := r.readRecent(ctx, ledger, since)
	for orgs := range slices.Chunk(slices.Sorted(maps.Keys(r.putOff)), orgsPerQuery) {
		if err == nil {
			err = r.readWhole(ctx, ledger, orgs)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("read overage from the ledger: %w", err)
	}
	var orgs [][]overage
	for _, org := range slices.Sorted(maps.Keys(r.found)) {
		orgs = append(orgs, r.found[org])
	}
	return orgs, nil
}

type overageReader struct {
	found map[string][]overage // by org
	// putOff has, by org, the meters that need their whole history, and the Unix
	// second at which the recent tallies of each begin.
	putOff map[string]map[string]int64
}

func (r *overageReader) readRecent(ctx context.Context, ledger rollup.Ledger, since time.Time) error {
	var tallies []rollup.Tally // of one org's meter
	err := ledger.Tallies(ctx, since, func(t rollup.Tally) {
		if len(tallies) > 0 && (tallies[0].Org != t.Org || tallies[0].Meter != t.Meter) {
			r.placeOrPutOff(tallies)
			tallies = tallies[:0]
		}
		tallies = append(tallies, t)
	})
	if len(tallies) > 0 {
		r.placeOrPutOff(tallies)
	}
	return err
}

func (r *overageReader) placeOrPutOff(tallies []rollup.Tally) {
	from := tallies[0].Last
	for i := range tallies {
		from = min(from, tallies[i].Terms.SinceMilli/1000, tallies[i].Last)
	}
	if !needsHistory(tallies, from) {
		r.keep(overagesOf(meter.Place(tallies)))
		return
	}
	org := tallies[0].Org
	if r.putOff[org] == nil {
		r.putOff[org] = map[string]int64{}
	}
	r.putOff[org][tallies[0].Meter] = from
}

// needsHistory reports whether earlier tallies bear on these. Credits outlive
// windows. And the ledger reads from the start of one window, so of two that had
// begun by the first tally, one is incomplete.
func needsHistory(tallies []rollup.Tally, from int64) bool {
	begun := map[int64]bool{}
	for i := range tallies {
		t := &tallies[i].Terms
		if t.BillAs != "" && t.WindowStart <= from {
			begun[t.WindowStart] = true
		}
		if t.Lots != "" || len(begun) > 1 {
			return true
		}
	}
	return false
}

func (r *overageReader) readWhole(ctx context.Context, ledger rollup.Ledger, orgs []string) error {
	var tallies []rollup.Tally
	err := ledger.TalliesOfAll(ctx, orgs, func(t rollup.Tally) {
		if _, wanted := r.putOff[t.Org][t.Meter]; wanted {
			tallies = append(tallies, t)
		}
	})
	r.keep(overagesInUse(meter.Place(tallies), func(p *meter.Placed) bool { return p.Last >= r.putOff[p.Org][p.Meter] }))
	return err
}

func (r *overageReader) keep(overages []overage) {
	for _, o := range overages {
		r.found[o.org] = append(r.found[o.org], o)
	}
}

// overagesInUse leaves out the windows that have no recent tally.
func overagesInUse(placed []meter.Placed, recent func(*meter.Placed) bool) []overage {
	inUse := map[windowKey]bool{}
	for i := range placed {
		if recent(&placed[i]) {
			inUse[windowOf(&placed[i])] = true
		}
	}
	return slices.DeleteFunc(overagesOf(placed), func(o overage) bool { return !inUse[o.windowKey] })
}

// placeOrg replays all that an org ever used.
func (r *Reporter) placeOrg(ctx context.Context, org string) ([]meter.Placed, error) {
	ctx, cancel := context.WithTimeout(ctx, ledgerTimeout)
	defer cancel()
	if err := r.cfg.Shipper.Flush(ctx); err != nil {
		return nil, err
	}
	tallies, err := r.cfg.Ledger.TalliesOf(ctx, org, time.Unix(0, 0))
	if err != nil {
		return nil, fmt.Errorf("read overage from the ledger: %w", err)
	}
	return meter.Place(tallies), nil
}
