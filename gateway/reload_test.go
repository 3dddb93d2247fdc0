package gateway_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestAPlanThatAnOrgIsOnOrDueOnCannotBeDroppedButCanBeRenamed(t *testing.T) {
	s := newSite(t, "starter", ok)
	s.admin("PUT /v1/orgs/acme/subscription", `{"next_plan": "growth", "next_plan_at": "2027-03-01T00:00:00Z"}`).is(200)
	refused := func(text, plan string) {
		t.Helper()
		inForce := s.engine.Catalog()
		Fails(t, s.engine.SetCatalog(t.Context(), s.catalog(text)), `plan "`+plan+`"`, `org "acme"`)
		Equal(t, "the old catalog stays", s.engine.Catalog() == inForce, true)
		_, err := meter.Start(t.Context(), meter.Config{Catalog: s.catalog(text), Store: s.store, Journal: s.journal, Now: s.clock.Now})
		Fails(t, err, `plan "`+plan+`"`, `org "acme"`)
	}
	dropped := strings.Replace(plans, "  starter:", "  basic:", 1)
	refused(dropped, "starter")
	refused(strings.Replace(plans, "  growth:", "  scale:", 1), "growth")

	Check(t, s.engine.SetCatalog(t.Context(), s.catalog(strings.Replace(plans, "  starter:", "  basic:\n    aliases: [starter]", 1))))
	refused(dropped, "starter") // the account still has the old name
	s.call("GET /v1/x").is(200)
}
