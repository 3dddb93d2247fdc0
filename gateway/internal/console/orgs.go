package console

import (
	"context"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const orgsPerPage = 50

var states = []meter.State{meter.Active, meter.Trial, meter.Grace, meter.Paused, meter.ReadOnly, meter.DeletionDue, meter.Inactive}

type orgList struct {
	Plans    []*catalog.Plan
	States   []meter.State
	Filtered bool
	Rows     []orgRow
	Next     string
}

type orgRow struct {
	meter.Account
	State   meter.State
	Fullest *bar // nil if it has no limit
}

// showOrgs reads the accounts itself, as every scope may, since the API does not search.
func showOrgs(v *visit) error {
	ctx, cancel := context.WithTimeout(v.ctx, partTimeout)
	defer cancel()
	engine := v.pages.cfg.Engine
	cat, text, plan, state := engine.Catalog(), strings.ToLower(v.Param("q")), v.Param("plan"), meter.State(v.Param("state"))
	page := orgList{Plans: cat.Plans, States: states, Filtered: text+plan+string(state) != ""}
	for cursor, more := v.Param("cursor"), true; more; more = cursor != "" && page.Next == "" {
		accounts, next, err := engine.Accounts(ctx, cursor, accountsPerRead)
		if err != nil {
			return err
		}
		cursor = next
		for _, account := range accounts {
			if !mentions(account, text) || (plan != "" && account.Plan != plan) {
				continue
			}
			rights := meter.Entitle(cat, &account, v.Now)
			if state != "" && rights.State != state {
				continue
			}
			if len(page.Rows) == orgsPerPage {
				page.Next = page.Rows[orgsPerPage-1].Org
				break
			}
			status, err := engine.Status(ctx, account.Org)
			if err != nil && !engine.Documents().ReportUnreadable(err) { // it is still listed, without its usage
				return err
			}
			page.Rows = append(page.Rows, orgRow{account, rights.State, fullest(barsOf(status, rights, v.Now))})
		}
	}
	return v.render("orgs", "Orgs", page)
}

// mentions looks in what support is likely to be told: an id, a label, a contact or a key's id.
func mentions(a meter.Account, text string) bool {
	names := append([]string{a.Org, a.StripeCustomer}, a.Labels...)
	for _, c := range a.Contacts {
		names = append(names, c.Email, c.Name)
	}
	return slices.ContainsFunc(names, func(name string) bool { return strings.Contains(strings.ToLower(name), text) }) ||
		slices.ContainsFunc(a.Keys, func(k meter.Key) bool { return strings.EqualFold(k.ID, text) })
}

// fullest prefers a counter, since a gauge at its limit is often just how a plan is used.
func fullest(bars []bar) (most *bar) {
	urgency := func(b *bar) int64 {
		if b.Per == "" && b.Past() == 0 {
			return b.Percent - 101
		}
		return b.Percent
	}
	for i := range bars {
		if b := &bars[i]; b.Limit != nil && (most == nil || urgency(b) > urgency(most)) {
			most = b
		}
	}
	return most
}
