package gateway_test

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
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
