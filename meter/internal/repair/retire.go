package repair

import (
	"context"
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/align"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
)

// Retire gives back all that some dead holders have of any live counter, and returns
// the units. What the ledger has of theirs that the counter had not heard of is counted
// first. That is right only if [Audit.Contenders] has found none.
func (a Audit) Retire(ctx context.Context, holders []string, wait func(context.Context) error) (units int64, err error) {
	dead := holdsFor(holders)
	orgs, err := a.orgsWith(ctx, func(on []counter.Holder) bool { return slices.ContainsFunc(on, dead) })
	for orgs := range slices.Chunk(orgs, account.PerRead) {
		if err != nil {
			break
		}
		var given int64
		given, err = a.retireFrom(ctx, orgs, dead, wait)
		units += given
	}
	return units, err
}

// Contenders lists the runs that are neither retiring nor running, and may have spent
// units that [Audit.Retire] would count as the retiring ones'. It changes nothing.
func (a Audit) Contenders(ctx context.Context, retiring, running []string, wait func(context.Context) error) (runs []string, err error) {
	dead := holdsFor(retiring)
	down := func(run string) bool { return !slices.Contains(retiring, run) && !slices.Contains(running, run) }
	orgs, err := a.orgsWith(ctx, func(on []counter.Holder) bool {
		return slices.ContainsFunc(on, dead) && slices.ContainsFunc(on, func(h counter.Holder) bool { return h.Held > 0 && down(roster.RunOf(h.Name)) })
	})
	if err != nil {
		return nil, err
	}
	for orgs := range slices.Chunk(orgs, account.PerRead) {
		counts, readings, err := a.readSettled(ctx, orgs, wait)
		if err != nil {
			return nil, err
		}
		for i, name := range counts.counters(true) {
			for _, holder := range counts.figures[name.Org].Contenders(counts.of(name), &readings[i], dead) {
				if run := roster.RunOf(holder); down(run) && !slices.Contains(runs, run) {
					runs = append(runs, run)
				}
			}
		}
	}
	return runs, nil
}

func holdsFor(runs []string) func(counter.Holder) bool {
	return func(h counter.Holder) bool { return h.Held > 0 && slices.Contains(runs, roster.RunOf(h.Name)) }
}

// orgsWith lists the orgs that have a live counter whose holders match.
func (a Audit) orgsWith(ctx context.Context, match func([]counter.Holder) bool) (orgs []string, err error) {
	err = eachAccountPage(ctx, a.Documents, func(ctx context.Context, accounts []docstore.Versioned[account.Account]) error {
		counts, err := readCounts(ctx, a.Ledger, a.Catalog(), accounts, a.Now())
		if err != nil {
			return err
		}
		names := counts.counters(true)
		readings, err := a.Store.Counts(ctx, names)
		for i, r := range readings {
			if match(r.Holders) {
				orgs = append(orgs, names[i].Org)
			}
		}
		return err
	})
	return slices.Compact(orgs), err
}

// readSettled reads the ledger, waits for living nodes to settle, and reads all the orgs' counters.
func (a Audit) readSettled(ctx context.Context, orgs []string, wait func(context.Context) error) (*ledgerCounts, []counter.Reading, error) {
	page, err := account.StoredAccounts(ctx, a.Documents, orgs)
	if err != nil || len(page.Accounts) == 0 {
		return &ledgerCounts{}, nil, err
	}
	counts, err := readCounts(ctx, a.Ledger, a.Catalog(), page.Accounts, a.Now())
	if err == nil {
		err = counts.addRolling(ctx, a.Ledger)
	}
	if err == nil {
		err = wait(ctx)
	}
	if err != nil {
		return nil, nil, err
	}
	readings, err := a.Store.Counts(ctx, counts.counters(true))
	return counts, readings, err
}

func (a Audit) retireFrom(ctx context.Context, orgs []string, dead func(counter.Holder) bool, wait func(context.Context) error) (units int64, err error) {
	counts, readings, err := a.readSettled(ctx, orgs, wait)
	if err != nil {
		return 0, err
	}
	var claims []counter.Claim
	for i, name := range counts.counters(true) {
		more, given := counts.figures[name.Org].Retire(counts.of(name), &readings[i], dead)
		claims, units = append(claims, more...), units+given
	}
	if err := ClaimAll(ctx, a.Store, claims); err != nil {
		return 0, err
	}
	for _, org := range counts.orgs {
		a.Moved(org)
	}
	_, err = a.align(ctx, counts)
	return units, err
}

// Reinstate follows the claims that were replayed from a journal. If its node had been
// retired, it takes off what the retirement put on rolling counters in their place.
func Reinstate(ctx context.Context, store Store, replayed []counter.Claim) error {
	rolling := slices.DeleteFunc(slices.Clone(replayed), func(c counter.Claim) bool { return c.NowMilli == 0 })
	for batch := range slices.Chunk(rolling, account.PerRead) {
		names := make([]counter.Counter, len(batch))
		for i := range batch {
			names[i] = batch[i].Counter
		}
		reading, cancel := context.WithTimeout(ctx, 5*docstore.Timeout)
		readings, err := store.Counts(reading, names)
		if cancel(); err != nil {
			return err
		}
		var claims []counter.Claim
		for i := range batch {
			claims = append(claims, align.Reinstate(&batch[i], &readings[i])...)
		}
		if err := ClaimAll(ctx, store, claims); err != nil {
			return err
		}
	}
	return nil
}
