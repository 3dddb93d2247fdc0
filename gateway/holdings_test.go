package gateway_test

import (
	"errors"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

const (
	holdingsOfAcme = "/v1/orgs/acme/holdings"
	slotPlans      = `
version: 1
meters:
  calls: {}
  projects: {kind: gauge, over_capacity: {lock_after: 7d, archive_after: 30d}}
  seats: {kind: gauge}
plans:
  starter: {quotas: {projects: {limit: 1}, seats: {limit: 1}}}
add_ons:
  slot: {adds: {projects: 1}, bundle: {seats: 2}}
`
)

func newSiteWithSlots(t *testing.T) *site {
	s := newSite(t, "starter", ok)
	Check(t, s.gateway.Reload(t.Context(), s.catalog(slotPlans)))
	return s
}

func TestTheClientTakesAHoldingFromItsSlotToTheArchiveAndBack(t *testing.T) {
	s := newSiteWithSlots(t)
	ctx, app, start := t.Context(), s.client(s.makeToken("shop", "app").Token), s.clock.Now()
	owner, staff := app.AsMember("owner"), app.AsMember("staff")
	put := func(gauge, name string, change client.HoldingChange) client.HoldingVerdict {
		return Must(staff.PutHolding(ctx, "acme", gauge, name, change))(t)
	}
	put("projects", "first", client.HoldingChange{})
	refused := put("projects", "second", client.HoldingChange{})
	Equal(t, "refusal", []string{refused.Verdict.Verdict, refused.Code, refused.UpgradeHint}, []string{"limit_reached", "quota_exceeded", "The slot add-on allows more."})
	Equal(t, "shortfall", refused.Shortfall, map[string]int64{"projects": 1})
	Must(owner.SetAddOn(ctx, "acme", "slot", client.AddOnChange{Quantity: 1}))(t)
	Equal(t, "bundle", put("projects", "second", client.HoldingChange{}).Holding.Bundle, map[string]client.Pool{"seats": {Limit: 2}})
	put("seats", "bo", client.HoldingChange{Parent: "projects/second"})
	Equal(t, "invitation", *put("seats", "ana+work@example.com", client.HoldingChange{Parent: "projects/second", ExpiresAt: start.Add(90 * day)}).Holding, client.Holding{
		ID: "seats/ana+work@example.com", Meter: "seats", Name: "ana+work@example.com", Parent: "projects/second", State: "active",
		CreatedAt: start, ExpiresAt: start.Add(90 * day), Counted: true, InBundle: true,
	})
	Equal(t, "bundled", Must(staff.Entitlements(ctx, "acme"))(t).Quotas[1].Bundled, client.Pool{Limit: 2, Used: 2})

	effect := Must(owner.PreviewAddOn(ctx, "acme", "slot", client.AddOnChange{}))(t)
	Equal(t, "effect", effect.Shortfall, map[string]int64{"projects": 1, "seats": 1})
	Equal(t, "locks at", effect.Affected[0].LocksAt, start.Add(7*day))
	removal := client.AddOnChange{Archive: []string{"projects/second", "seats/ana+work@example.com"}}
	Equal(t, "effect of archiving", Must(owner.PreviewAddOn(ctx, "acme", "slot", removal))(t).Shortfall, map[string]int64{})
	Must(owner.SetAddOn(ctx, "acme", "slot", client.AddOnChange{Archive: removal.Archive[:1]}))(t)

	_, err := staff.MoveHolding(ctx, "acme", "projects", "second", client.Restore, "")
	refusedWith(t, err, "role_forbidden")
	_, err = owner.MoveHolding(ctx, "acme", "projects", "second", client.Restore, "")
	refusedWith(t, err, "no_room")
	p, _ := errors.AsType[*client.Problem](err)
	Equal(t, "problem", *p, client.Problem{
		Status: 409, Code: "no_room", Detail: "The org needs 1 more projects, 1 more seats for this.",
		UpgradeHint: "The slot add-on allows more.", Shortfall: effect.Shortfall,
	})
	Must(owner.SetAddOn(ctx, "acme", "slot", client.AddOnChange{Quantity: 1}))(t)
	for _, step := range [][2]string{{"restore", "active"}, {"lock", "locked"}, {"unlock", "active"}, {"archive", "archived"}} {
		Equal(t, step[0], Must(owner.MoveHolding(ctx, "acme", "projects", "second", client.HoldingMove(step[0]), "wrapped"))(t).State, step[1])
	}
	Contains(t, s.admin("GET /v1/audit?org=acme&limit=1", "").is(200).body, `"actor":"shop (owner)","action":"holding.archive","reason":"wrapped"`, "holdings.projects.second")
	Equal(t, "why bo is read-only", Must(staff.Holding(ctx, "acme", "seats", "bo"))(t).ReadOnlyReason, "parent")
	Check(t, staff.RemoveHolding(ctx, "acme", "seats", "bo", ""))
	Equal(t, "holdings", len(Must(staff.Holdings(ctx, "acme"))(t)), 3)
}

func TestHoldingsAreListedInPagesAndByOrg(t *testing.T) {
	s := newSiteWithSlots(t)
	s.admin("PUT /v1/orgs/acme/add_ons/slot", `{"quantity": 1}`).is(200)
	s.admin("PUT "+holdingsOfAcme+"/projects/p", `{"add_on": "slot"}`).is(200)
	s.admin("PUT "+holdingsOfAcme+"/seats/c", "").is(200)
	s.admin("PUT "+holdingsOfAcme+"/seats/b", `{"parent": "projects/p"}`).is(200)
	s.admin("PUT "+holdingsOfAcme+"/seats/a", `{"parent": "projects/p"}`).is(200)
	for query, want := range map[string]string{
		"": "p a b c >", "?meter=seats&limit=2": "a b >seats/b", "?limit=1&cursor=seats/b": "c >", "?parent=projects/p": "a b >",
	} {
		page := decode[struct {
			Items      []client.Holding
			NextCursor string `json:"next_cursor"`
		}](s.admin("GET "+holdingsOfAcme+query, "").is(200))
		var names []string
		for _, h := range page.Items {
			names = append(names, h.Name)
		}
		Equal(t, "list"+query, strings.Join(names, " ")+" >"+page.NextCursor, want)
	}
	s.signUp("other", "starter")
	Contains(t, s.admin("GET /v1/orgs/other/holdings", "").is(200).body, `"items":[]`)
}

func TestABadHoldingCallNamesItsFieldAndChangesNothing(t *testing.T) {
	s := newSiteWithSlots(t)
	s.admin("PUT "+holdingsOfAcme+"/projects/old", "").is(200)
	s.admin("POST "+holdingsOfAcme+"/projects/old/archive", `{"reason": "wrapped up"}`).is(200)
	Contains(t, s.admin("GET /v1/audit?org=acme&limit=1", "").body, `"reason":"wrapped up"`)
	s.admin("PUT "+holdingsOfAcme+"/projects/p", "").is(200)
	s.admin("PUT "+holdingsOfAcme+"/seats/a", `{"parent": "projects/p"}`).is(200)
	state := func() string {
		return s.admin("GET "+holdingsOfAcme, "").is(200).body + s.admin("GET /v1/audit?org=acme", "").is(200).body
	}
	before := state()
	for _, bad := range [][3]string{
		{"PUT /holdings/seat/b", "", `did you mean \"seats\"?`},
		{"PUT /holdings/calls/b", "", "meter: calls is a counter"},
		{"PUT /holdings/seats/a%20b", "", "name: "},
		{"PUT /holdings/seats/a%2Fb", "", "name: "},
		{"PUT /holdings/seats/" + strings.Repeat("n", 129), "", "name: "},
		{"PUT /holdings/seats/b", `{"expires_at": "2020-01-01T00:00:00Z"}`, "expires_at: "},
		{"PUT /holdings/seats/b", `{"expires_at": "0001-01-01T00:00:00Z"}`, "expires_at: "},
		{"PUT /holdings/seats/b", `{"expires_at": "tomorrow"}`, "expires_at: "},
		{"PUT /holdings/seats/b", `{"parent": "p"}`, "parent: the org has no holding"},
		{"PUT /holdings/seats/b", `{"parent": "seats/a"}`, "parent: name a holding of another gauge"},
		{"PUT /holdings/seats/b", `{"parent": "projects/old"}`, "parent: projects/old is read-only"},
		{"PUT /holdings/projects/p", `{"parent": "seats/a"}`, "parent: a holding cannot both"},
		{"PUT /holdings/projects/p", `{"add_on": "slott"}`, `add_on: `},
		{"PUT /holdings/projects/p", `{"add_on": "slot"}`, "add_on: the org has no vacant slot"},
		{"PUT /holdings/seats/b", `{"quantity": 2}`, "quantity: this call has no such field"},
		{"PUT /holdings/projects/old", "", "name: projects/old is archived"},
		{"POST /holdings/projects/old/lock", "", "name: projects/old is archived"},
		{"POST /holdings/projects/old/unlock", "", "name: projects/old is archived"},
		{"DELETE /holdings/projects/p", "", "name: projects/p is the parent of seats/a"},
		{"DELETE /holdings/seat/a", "", "meter: "},
		{"GET /holdings?meter=calls", "", "meter: "},
		{"GET /holdings?parent=p", "", "parent: "},
		{"GET /add_ons/slot/effect", "", "quantity: "},
		{"GET /add_ons/slot/effect?quantity=-1", "", "quantity: "},
		{"GET /add_ons/slott/effect?quantity=1", "", "add_on: "},
		{"PUT /add_ons/slot", `{"quantity": 1, "archive": ["projects/p", "p"]}`, "archive: "},
	} {
		s.admin(strings.Replace(bad[0], " ", " /v1/orgs/acme", 1), bad[1]).isProblem(400, "invalid_request", bad[2])
	}
	s.admin("GET "+holdingsOfAcme+"/seats/b", "").isProblem(404, "unknown_holding", "name: ")
	s.admin("POST "+holdingsOfAcme+"/seats/b/archive", "").isProblem(404, "unknown_holding")
	s.admin("PUT /v1/orgs/nobody/holdings/seats/b", "").isProblem(404, "unknown_org")
	Equal(t, "afterwards", state(), before)
}
