package gateway_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/stripetest"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestAnOrgWithADamagedAccountIsNamedAndSuffersAlone(t *testing.T) {
	onEachStore(t, setup{catalog: plans, api: ok}, func(t *testing.T, s *site) {
		good, bad := s.signUp("good", "growth"), s.signUp("bad", "growth")
		damaged := rollup.Document{Scope: "bad", Kind: "account", ID: "account", Version: 99, Body: "{broken"}
		Check(t, s.engine.Documents().Store.Overwrite(t.Context(), []rollup.Document{damaged}))

		Contains(t, s.admin("GET /v1/orgs", "").is(200).body, `"good"`, `"unreadable":["bad"]`)
		s.admin("GET /v1/orgs/bad/entitlements", "").isProblem(503, "document_unreadable", "bad")
		s.key = bad
		s.call("GET /v1/a").isProblem(503, "metering_unavailable", "unreadable")
		s.key = good
		s.call("GET /v1/a").is(200)
	})
}

func TestViewsOfAllOrgsPassOverADamagedOneAndRetentionWaitsForIt(t *testing.T) {
	s := startSite(t, setup{catalog: plans, stripe: &stripetest.Config{}})
	for _, org := range []string{"bad-account", "bad-gauge", "good"} {
		s.signUp(org, "starter")
	}
	Must(s.reconciler.Needed(t.Context()))(t)
	Check(t, s.engine.Documents().Store.Overwrite(t.Context(), []rollup.Document{
		{Scope: "bad-account", Kind: "account", ID: "account", Version: 99, Body: "{}"},
		{Scope: "bad-gauge", Kind: "gauge", ID: "seats", Version: 99, Body: "{broken"},
	}))
	s.console(s.signIn(token), "GET /console/orgs", "").is(200).says("bad-gauge", "good")
	s.admin("GET /v1/billing/reconciliation", "").is(200)
	s.admin("GET /v1/orgs/bad-gauge/holdings", "").isProblem(503, "document_unreadable", "seats")
	_, err := s.reconciler.Needed(t.Context())
	Fails(t, err, `"bad-account"`)
	Equal(t, "what it needs", Must(s.reconciler.NeededByOrg(t.Context()))(t).Orgs["bad-account"], Time("1970-01-01T00:00:00Z"))
}
