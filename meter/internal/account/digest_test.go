package account_test

import (
	"strings"
	"testing"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

const circularPlans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
modules: [search, export]
meters: {calls: {}, chars: {}}
routes: [{match: /call, upstream: api, charge: {calls: 1}}]
plans:
  free:
  grace: {expires: {after: 30d, into: paid}}
  paid:
    falls_to: grace
    stripe_prices: [price_1]
    modules: [search]
    rate: {limit: 10, per: 1s}
    quotas:
      calls: {limit: 100, per: month, over: bill, stripe_meter: extra, unit_price: "0.5"}
      chars: {limit: 7, per: day}
`

func TestADigestChangesWithWhatIsSoldAndNothingElse(t *testing.T) {
	digest := func(old, with string) string {
		testbed.Contains(t, circularPlans, old)
		return account.OfferDigest(testbed.Must(catalog.Parse("plans.yaml", []byte(strings.Replace(circularPlans, old, with, 1))))(t))
	}
	first := digest("", "")
	for range 20 {
		testbed.Equal(t, "parsed again", digest("", ""), first)
	}
	for old, with := range map[string]string{"/call": "/other", "127.0.0.1:1": "127.0.0.1:2", `"0.5"`: `"0.50"`, "30d": "720h"} {
		testbed.Equal(t, "with "+with, digest(old, with), first)
	}
	seen := map[string]string{first: "no change"}
	for _, change := range [][2]string{
		{"limit: 100", "limit: 101"}, {"limit: 7", "limit: 0"}, {"per: day", "per: month"}, {`"0.5"`, `"0.05"`}, {`"0.5"`, `"5"`},
		{`, unit_price: "0.5"`, ""}, {"30d", "31d"}, {"into: paid", "into: free"}, {"falls_to: grace", "falls_to: free"},
		{"[search]", "[export]"}, {"per: 1s", "per: 1m"}, {"price_1", "price_2"}, {"extra", "more"}, {"  free:", "  free:\n  added:"},
	} {
		d, name := digest(change[0], change[1]), change[0]+" to "+change[1]
		if same, found := seen[d]; found {
			t.Errorf("%s has the digest of %s", name, same)
		}
		seen[d] = name
	}
}
