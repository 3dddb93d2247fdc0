package meter

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// plansInUse lists every plan that an org may be on or due to be. A catalog that
// has them all needs no account read. A plan gets on the list before it gets in an
// account, and off it only once all accounts have been read.
var plansInUse = Ref{Kind: "plans", ID: "in_use"}

func planNames(cat *catalog.Catalog) (names []string) {
	for _, plan := range cat.Plans {
		names = append(append(names, plan.Name), plan.Aliases...)
	}
	return names
}

func hasPlans(cat *catalog.Catalog, names []string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return cat.Plan(name) == nil })
}

// addPlans returns the names with those of the account that they lack.
func (a *Account) addPlans(names []string) []string {
	for _, name := range []string{a.Plan, a.NextPlan} {
		if name != "" && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// listPlans comes before and after an account is stored with another plan.
func (e *Engine) listPlans(ctx context.Context, names []string) error {
	return extendPlans(ctx, e.store, e.documents.Save, names)
}

// extendPlans adds names to the list. Where there is none yet it makes none, since
// that would pass for a whole one.
func extendPlans(ctx context.Context, store Store, save func(context.Context, ...rollup.Document) error, names []string) error {
	return RetryConflicts(ctx, func() error {
		list, err := Load[[]string](ctx, store, plansInUse)
		missing := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(list.Value, name) })
		if err != nil || list.Version == 0 || len(missing) == 0 {
			return err
		}
		list.Value = append(list.Value, missing...)
		return save(ctx, list.Next())
	})
}

// checkPlans refuses a catalog that would cut off an org by lacking its plan.
func (e *Engine) checkPlans(ctx context.Context, cat *catalog.Catalog) error {
	return RetryConflicts(ctx, func() error {
		list, err := within(ctx, func(ctx context.Context) (Versioned[[]string], error) {
			return Load[[]string](ctx, e.store, plansInUse)
		})
		if err != nil {
			return fmt.Errorf("check that the catalog has every org's plan: %w", err)
		}
		if list.Version > 0 && hasPlans(cat, list.Value) {
			return nil
		}
		// Other nodes may be giving those that stay just now.
		before := slices.Clone(list.Value)
		staying := slices.DeleteFunc(list.Value, func(name string) bool { return cat.Plan(name) == nil })
		if list.Value, err = e.findPlans(ctx, cat, staying); err != nil {
			return err
		}
		saveCtx, cancel := context.WithTimeout(ctx, storeTimeout)
		defer cancel()
		if err = e.documents.Save(saveCtx, list.Next()); errors.Is(err, ErrConflict) {
			return err
		} // after any other error, the next check only takes longer
		return e.recheckPlans(ctx, cat, before)
	})
}

// recheckPlans follows a write of the list. It finds the plans given since the first
// reading, by nodes that saw no need to list them. A refusal puts the old names back.
func (e *Engine) recheckPlans(ctx context.Context, cat *catalog.Catalog, before []string) error {
	names, err := e.findPlans(ctx, cat, nil)
	if err != nil {
		names = before
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), storeTimeout)
	defer cancel()
	return errors.Join(err, e.listPlans(ctx, names))
}

// findPlans adds every account's plans to the names, or refuses one that the catalog lacks.
func (e *Engine) findPlans(ctx context.Context, cat *catalog.Catalog, names []string) ([]string, error) {
	for cursor, more := "", true; more; more = cursor != "" {
		pageCtx, cancel := context.WithTimeout(ctx, 5*storeTimeout)
		accounts, next, err := e.storedPage(pageCtx, cursor, accountsPerRead)
		cancel()
		if err != nil {
			return nil, fmt.Errorf("check that the catalog has every org's plan: %w", err)
		}
		for _, account := range accounts {
			stored, a := account.Value, &account.Value
			a.advance(cat, e.now())
			for _, plan := range a.addPlans(nil) {
				if cat.Plan(plan) == nil {
					return nil, fmt.Errorf("the catalog lacks plan %q, which org %q is on or due to be; keep the plan, or its name as an alias, until its orgs have moved", plan, a.Org)
				}
			}
			// Under the names that are stored too, which may be aliases.
			names = slices.DeleteFunc(stored.addPlans(a.addPlans(names)), func(name string) bool { return cat.Plan(name) == nil })
		}
		cursor = next
	}
	return names, nil
}
