package account

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// plansInUse lists every plan that an org may be on or due to be. A catalog that
// has them all needs no account read. A plan gets on the list before it gets in an
// account, and off it only once all accounts have been read.
var plansInUse = docstore.Ref{Kind: "plans", ID: "in_use"}

// PlanNames lists a catalog's plans and their aliases.
func PlanNames(cat *catalog.Catalog) (names []string) {
	for _, plan := range cat.Plans {
		names = append(append(names, plan.Name), plan.Aliases...)
	}
	return names
}

// HasPlans reports whether a catalog knows all of the names.
func HasPlans(cat *catalog.Catalog, names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return cat.Plan(name) == nil })
}

// AddPlans returns the names with those of the account that they lack.
func AddPlans(a *Account, names []string) []string {
	for _, name := range []string{a.Plan, a.NextPlan} {
		if name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// listPlans comes before and after an account is stored with another plan.
func (as *Accounts) listPlans(ctx context.Context, names []string) error {
	return ExtendPlans(ctx, as.Documents.Store, as.Documents.Save, names)
}

// ExtendPlans adds names to the list. Where there is none yet it makes none, since
// that would pass for a whole one.
func ExtendPlans(ctx context.Context, store docstore.Store, save func(context.Context, ...rollup.Document) error, names []string) error {
	return docstore.RetryConflicts(ctx, func() error {
		list, err := docstore.Load[[]string](ctx, store, plansInUse)
		if docstore.IsUnreadable(err) {
			return nil // no check relies on it
		}
		missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(list.Value, name) })
		if err != nil || list.Version == 0 || len(missing) == 0 {
			return err
		}
		list.Value = append(list.Value, missing...)
		return save(ctx, list.Next())
	})
}

// CheckPlans refuses a catalog that would cut off an org by lacking its plan.
func (as *Accounts) CheckPlans(ctx context.Context, cat *catalog.Catalog) error {
	return docstore.RetryConflicts(ctx, func() error {
		list, err := docstore.Within(ctx, func(ctx context.Context) (docstore.Versioned[[]string], error) {
			return docstore.Load[[]string](ctx, as.Documents.Store, plansInUse)
		})
		if as.Documents.Damage.Report(err) {
			_, err = as.findPlans(ctx, cat, nil)
			return err
		}
		if err != nil {
			return fmt.Errorf("check that the catalog has every org's plan: %w", err)
		}
		if list.Version > 0 && HasPlans(cat, list.Value) {
			return nil
		}
		// Other nodes may be giving those that stay just now.
		before := slices.Clone(list.Value)
		staying := slices.DeleteFunc(list.Value, func(name string) bool { return cat.Plan(name) == nil })
		if list.Value, err = as.findPlans(ctx, cat, staying); err != nil {
			return err
		}
		saveCtx, cancel := context.WithTimeout(ctx, docstore.Timeout)
		defer cancel()
		if err = as.Documents.Save(saveCtx, list.Next()); errors.Is(err, docstore.ErrConflict) {
			return err
		} // after any other error, the next check only takes longer
		return as.recheckPlans(ctx, cat, before)
	})
}

// recheckPlans follows a write of the list. It finds the plans given since the first
// reading, by nodes that saw no need to list them. A refusal puts the old names back.
func (as *Accounts) recheckPlans(ctx context.Context, cat *catalog.Catalog, before []string) error {
	names, err := as.findPlans(ctx, cat, nil)
	if err != nil {
		names = before
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), docstore.Timeout)
	defer cancel()
	return errors.Join(err, as.listPlans(ctx, names))
}

// findPlans adds every account's plans to the names, or refuses one that the catalog lacks.
func (as *Accounts) findPlans(ctx context.Context, cat *catalog.Catalog, names []string) ([]string, error) {
	for cursor, more := "", true; more; more = cursor != "" {
		pageCtx, cancel := context.WithTimeout(ctx, 5*docstore.Timeout)
		page, err := StoredPage(pageCtx, as.Documents, cursor, PerRead)
		cancel()
		if err != nil {
			return nil, fmt.Errorf("check that the catalog has every org's plan: %w", err)
		}
		for _, account := range page.Accounts {
			stored, a := account.Value, &account.Value
			a.advance(cat, as.Now())
			for _, plan := range AddPlans(a, nil) {
				if cat.Plan(plan) == nil {
					return nil, fmt.Errorf("the catalog lacks plan %q, which org %q is on or due to be; keep the plan, or its name as an alias, until its orgs have moved", plan, a.Org)
				}
			}
			// Under the names that are stored too, which may be aliases.
			names = slices.DeleteFunc(AddPlans(&stored, AddPlans(a, names)), func(name string) bool { return cat.Plan(name) == nil })
		}
		cursor = page.Next
	}
	return names, nil
}
