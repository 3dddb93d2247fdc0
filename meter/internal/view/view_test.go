package view_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/view"
	"github.com/tollgate-gw/tollgate/rollup"
)

const plans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}, chars: {}}
routes:
  - {match: /call, upstream: api, charge: {calls: 3}}
  - {match: /both, upstream: api, charge: {calls: 1, chars: 1}}
plans:
  small: {quotas: {calls: [{limit: 100, per: month, over: bill, stripe_meter: extra, cap: 20}, {limit: 10, per: day}]}}
  large: {quotas: {calls: {limit: 1000, per: month, over: bill, stripe_meter: extra}}}
`

var now = Time("2027-02-10T12:00:00Z")

// viewOf reads an account whose terms have revision 2.
func viewOf(t *testing.T, a account.Account) *view.View {
	return view.New(&view.Edition{Catalog: Must(catalog.Parse("plans.yaml", []byte(plans)))(t)}, &a, 2, now)
}

func TestAChargeNeedsEachWindowAndThenTheLotsThatExpireSoonest(t *testing.T) {
	v := viewOf(t, account.Account{Plan: "small", Grants: []account.Grant{
		{ID: "lasting", Credits: map[string]int64{"calls": 50}},
		{ID: "brief", Credits: map[string]int64{"calls": 5}, ExpiresAt: now.Add(time.Hour)},
		{ID: "expired", Credits: map[string]int64{"calls": 7}, ExpiresAt: now},
	}})
	var o view.Order
	Equal(t, "a meter is lacking", o.Plan(v, lease.Call, v.Catalog.Routes[0].Charges) != nil, false)
	var needs []string
	for _, n := range o.Needs {
		need := fmt.Sprint(n.Quantity, " of")
		for _, s := range n.Quota.Sources {
			need += fmt.Sprintf(" %d+%d", s.Limit, s.Cap)
		}
		needs = append(needs, need)
	}
	slices.Sort(needs)
	Equal(t, "limits and caps", needs, []string{"3 of 10+0", "3 of 100+20 5+0 50+0"})
	Equal(t, "the terms end with the first lot", v.Terms.Valid.End, now.Add(time.Hour))

	Equal(t, "lacking", o.Plan(v, lease.Call, v.Catalog.Routes[1].Charges).Name, "chars")
	Equal(t, "needs of a request that lacks a meter", len(o.Needs), 0)
}

func TestAViewServesItsSpanAndARequestThatIsJustBehind(t *testing.T) {
	v := viewOf(t, account.Account{Plan: "small"})
	start, end := Time("2027-02-10T00:00:00Z"), Time("2027-02-11T00:00:00Z")
	for at, want := range map[time.Time]bool{start.Add(-time.Second): false, start: true, end.Add(-1): true, end: false} {
		_, serves := v.Serves(v.Edition, at)
		Equal(t, at.String(), serves, want)
	}
	at, serves := v.Serves(v.Edition, start.Add(-time.Millisecond))
	Equal(t, "one just behind joins it", serves && at.Equal(start), true)
	_, serves = v.Serves(&view.Edition{}, now)
	Equal(t, "under another catalog", serves, false)
}

func TestUsageGetsTheTermsOfItsOwnTime(t *testing.T) {
	v, earlier := viewOf(t, account.Account{Plan: "small"}), now.Add(-time.Hour)
	for name, c := range map[string]struct {
		era                 *view.Era
		at                  time.Time
		revision, allowance int64
		want                view.Recording
	}{
		"no change since":     {nil, earlier, 2, 100, view.Recording{Taken: 1}},
		"before a downgrade":  {&view.Era{Account: account.Account{Plan: "large"}, Revision: 1}, earlier, 1, 1000, view.Recording{Taken: 1, Earlier: true}},
		"a plan that is gone": {&view.Era{Account: account.Account{Plan: "gone"}, Revision: 1}, earlier, 2, 100, view.Recording{Taken: 1}},
		"too old for Stripe":  {nil, now.AddDate(0, 0, -36), 2, 100, view.Recording{Taken: 1, TooOld: 1}},
	} {
		e := rollup.Event{Meter: "calls", Quantity: 1, Time: c.at}
		Equal(t, name, new(view.Order).PlanUsage(v, now, []view.Usage{{Event: &e, Era: c.era}}), c.want)
		Equal(t, name, []any{e.Terms.Revision, e.Terms.Allowance, e.Terms.Late}, []any{c.revision, c.allowance, c.want.TooOld > 0})
	}
}
