package repair

import (
	"context"
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
)

// Retire gives back all that some dead holders have of any live counter, and returns
// the units. What the ledger has of theirs that the counter had not heard of is counted first.
func (a Audit) Retire(ctx context.Context, holders []string, wait func(context.Context) error) (units int64, err error) {
	held := func(h counter.Holder) bool {
		return h.Held > 0 && slices.Contains(holders, roster.RunOf(h.Name))
	}
	var orgs []string
	err = eachAccountPage(ctx, a.Documents, func(ctx context.Context, accounts []docstore.Versioned[account.Account]) error {
		counts, err := readCounts(ctx, a.Ledger, a.Catalog(), accounts, a.Now())
		if err != nil {
			return err
		}
		names := counts.counters(true)
		readings, err := a.Store.Counts(ctx, names)
		for i, r := range readings {
			if slices.ContainsFunc(r.Holders, held) {
				orgs = append(orgs, names[i].Org)
			}
		}
		return err
	})
	for orgs := range slices.Chunk(slices.Compact(orgs), account.PerRead) {
		if err != nil {
			break
		}
		var given int64
		given, err = a.retireFrom(ctx, orgs, held, wait)
		units += given
	}
	return units, err
}

func (a Audit) retireFrom(ctx context.Context, orgs []string, dead func(counter.Holder) bool, wait func(context.Context) error) (units int64, err error) {
	page, err := account.StoredAccounts(ctx, a.Documents, orgs)
	if err != nil || len(page.Accounts) == 0 {
		return 0, err
	}
	counts, err := readCounts(ctx, a.Ledger, a.Catalog(), page.Accounts, a.Now())
	if err == nil {
		err = counts.addRolling(ctx, a.Ledger)
	}
	if err == nil {
		err = wait(ctx)
	}
	if err != nil {
		return 0, err
	}
	names := counts.counters(true)
	readings, err := a.Store.Counts(ctx, names)
	if err != nil {
		return 0, err
	}
	var claims []counter.Claim
	for i, name := range names {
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
