package metertest

import (
	"time"

	"github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// CreditPlans is a catalog with a plan for each way that credits meet a quota.
const CreditPlans = `
version: 1
upstreams: {api: {urls: ["http://127.0.0.1:1"]}}
meters: {calls: {}, chars: {}}
routes:
  - {match: /call, upstream: api, charge: {calls: 1}}
  - {match: /three, upstream: api, charge: {calls: 3, chars: 2}}
  - {match: /eleven, upstream: api, charge: {calls: 11, chars: 1}}
  - {match: /stream, upstream: api, charge: {calls: {reserve: 40, response_header: X-Cost}}}
plans:
  blocked: {quotas: {calls: {limit: 100, per: month}, chars: &chars {limit: 20, per: month, over: bill, stripe_meter: text}}}
  rolling: {quotas: {calls: {limit: 100, per: rolling 24h}, chars: *chars}}
  billed: {quotas: {calls: {limit: 100, per: month, over: bill, stripe_meter: extra}, chars: *chars}}
  capped: {quotas: {calls: [{limit: 100, per: month, over: bill, stripe_meter: extra, cap: 20}, {limit: 900, per: year}], chars: *chars}}
`

// CreditNode runs on CreditPlans, and has signed acme up.
func (f *Fleet) CreditNode(plan string) (n *Node, key string) {
	f.Catalog = testbed.Must(catalog.Parse("plans.yaml", []byte(CreditPlans)))(f.T)
	n = f.Node()
	return n, n.SignUp(plan)
}

// Credit grants acme units of a meter, and returns the grant's id.
func (n *Node) Credit(name string, units int64, expires time.Time) string {
	by := meter.Origin{Actor: "support", Reason: "goodwill"}
	return testbed.Must(n.AddGrant(n.T.Context(), by, "acme", meter.NewGrant{Credits: map[string]int64{name: units}, ExpiresAt: expires}))(n.T).ID
}

// GrantStatus reads one of acme's grants.
func (n *Node) GrantStatus(id string) meter.GrantStatus {
	return testbed.Must(n.Grant(n.T.Context(), "acme", id))(n.T)
}
