package billing

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/eventpage"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// clockSkew is how far an event's time may lie before the change that gave it its terms.
const clockSkew = time.Minute

// GrantUses returns a page of the events that an org's grant paid for, oldest
// first, each with only the quantity that it paid. A limit of 0 is none.
func GrantUses(ctx context.Context, ledger rollup.Ledger, org string, grant *meter.Grant, cursor string, limit int) (uses []rollup.Event, next string, err error) {
	at, err := eventpage.Parse(cursor)
	if err != nil {
		return nil, "", err
	}
	tallies, err := ledger.TalliesOf(ctx, org, time.Unix(0, 0))
	if err != nil {
		return nil, "", err
	}
	paid := map[eventpage.TallyKey]*meter.Placed{}
	q := rollup.EventQuery{Org: org, From: grant.CreatedAt.Add(-clockSkew), Cursor: at.After}
	for _, p := range meter.Place(tallies) {
		if paidBy(grant, p.Credits) > 0 {
			paid[eventpage.TallyKey{Meter: p.Meter, Terms: p.TermsID}] = &p
			begins, sure := eventpage.Begins(&p.Tally)
			if !sure {
				begins = time.Unix(0, 0)
			}
			q.From = meter.Earliest(q.From, begins)
			q.To = slices.MaxFunc([]time.Time{q.To, time.Unix(p.Last+1, 0)}, time.Time.Compare)
		}
	}
	last := func(key eventpage.TallyKey) int64 {
		if paid[key] == nil {
			return 0
		}
		return paid[key].Last
	}

	var passed rollup.Place
	for more := len(paid) > 0; more; more = q.Cursor != "" {
		var rows []rollup.EventRow
		if rows, q.Cursor, err = ledger.Events(ctx, q); err != nil {
			return nil, "", err
		}
		for _, row := range rows {
			key := eventpage.TallyKey{Meter: row.Meter, Terms: row.TermsID}
			if paid[key] == nil {
				continue
			}
			_, credits := meter.PlaceEvent(paid[key], at.Before(key), row.Quantity)
			use := row.Event
			if use.Quantity = paidBy(grant, credits); use.Quantity > 0 {
				if limit > 0 && len(uses) == limit {
					return uses, at.Next(passed, last), nil
				}
				uses = append(uses, use)
			}
			at.Pass(key, row.Quantity)
			passed = row.Place()
		}
	}
	return uses, "", nil
}

// paidBy adds up a grant's lots, whose names start with its own.
func paidBy(grant *meter.Grant, credits []meter.Credit) (units int64) {
	for _, c := range credits {
		if strings.HasPrefix(c.Lot+":", grant.Window()+":") {
			units += c.Units
		}
	}
	return units
}
