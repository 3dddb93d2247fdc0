package gateway_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	grantsOfAcme = "/v1/orgs/acme/grants"
	heldOfAcme   = "/v1/orgs/acme/held"
	grantPlans   = `
version: 1
modules: [sso]
meters: {calls: {}, mails: {}, seats: {kind: gauge}}
plans:
  starter: {quotas: {calls: {limit: 3, per: month}, mails: {limit: 2, per: month, over: hold}, seats: {limit: 1}}}
grants:
  pack: {credits: {calls: 10}, lasts: 30d}
notices: {webhook: "$API"}
`
)

func (s *site) consumeFor(fields string) meter.Verdict {
	return decode[meter.Verdict](s.admin("POST /v1/consume", `{"org": "acme", `+fields+`}`).is(200))
}

func TestAGrantIsGivenSpentAndRevokedThroughTheAPI(t *testing.T) {
	onEachStore(t, setup{catalog: grantPlans}, func(t *testing.T, s *site) {
		s.signUp("acme", "starter")
		s.signUp("other", "starter")
		id := decode[meter.GrantStatus](s.admin("POST "+grantsOfAcme, `{"name": "pack", "quantity": 2}`).is(201)).ID
		Equal(t, "credited", s.consumeFor(`"meter": "calls", "quantity": 7, "idempotency_key": "job"`).Credited, 4)
		Equal(t, "in the ledger", s.inLedger("calls"), 7)
		Contains(t, s.admin("GET "+grantsOfAcme, "").is(200).body, `"state":"active","used":{"calls":4},"remaining":{"calls":16}`)
		Contains(t, s.admin("GET "+grantsOfAcme+"/"+id+"/uses", "").is(200).body, `[{"at":"2027-02-27T00:00:00Z","meter":"calls","quantity":4,"request_id":"job"}]`)
		s.admin("GET "+grantsOfAcme+"/"+id+"/uses?cursor=x", "").isProblem(400, "invalid_request", "cursor: ")
		s.admin("GET /v1/orgs/other/grants/"+id+"/uses", "").isProblem(404, "unknown_grant")
		s.admin("DELETE /v1/orgs/other/grants/"+id, "").isProblem(404, "unknown_grant")

		for range 2 {
			s.admin("DELETE "+grantsOfAcme+"/"+id, "").is(204)
		}
		Contains(t, s.admin("GET "+grantsOfAcme, "").is(200).body, `"state":"revoked","used":{"calls":4},"remaining":{"calls":0}`)
		Equal(t, "afterwards", s.consumeFor(`"meter": "calls"`).Verdict, "limit_reached")
	})
}

func TestHeldWorkIsListedCancelledAndReleasedThroughTheAPI(t *testing.T) {
	s := startSite(t, setup{catalog: grantPlans})
	s.signUp("acme", "starter")
	s.signUp("other", "starter")
	s.consumeFor(`"meter": "mails", "quantity": 2`)
	kept, cancelled := s.consumeFor(`"meter": "mails", "metadata": {"to": "ana"}`).HeldID, s.consumeFor(`"meter": "mails"`).HeldID
	Contains(t, s.admin("GET "+heldOfAcme+"?meter=mails&limit=1", "").is(200).body, `"metadata":{"to":"ana"}`, `"next_cursor":"`+kept)
	s.admin("DELETE /v1/orgs/other/held/"+cancelled, "").isProblem(404, "unknown_held_item")
	s.admin("DELETE "+heldOfAcme+"/"+cancelled, "").is(204)

	s.admin("PUT /v1/orgs/acme/held_release/mails", `{"enabled": false}`).is(200)
	s.admin("POST "+grantsOfAcme, `{"credits": {"mails": 5}, "reason": "goodwill"}`).is(201)
	Equal(t, "new work", s.consumeFor(`"meter": "mails"`).Verdict, "ok")
	s.admin("PUT /v1/orgs/acme/held_release/mails", `{"enabled": true}`).is(200)
	Eventually(t, "nothing waits", func() bool { return strings.Contains(s.admin("GET "+heldOfAcme, "").is(200).body, `"items":[]`) })
	s.admin("DELETE "+heldOfAcme+"/"+kept, "").isProblem(409, "already_released")
	Equal(t, "in the ledger", s.inLedger("mails"), 4)
}

func TestABadGrantOrHeldCallNamesItsFieldAndChangesNothing(t *testing.T) {
	s := startSite(t, setup{catalog: grantPlans})
	s.signUp("acme", "starter")
	before := s.admin("GET /v1/audit?org=acme", "").is(200).body
	for _, bad := range [][3]string{
		{"POST /grants", `{}`, "name: "},
		{"POST /grants", `{"name": "pak"}`, `name: \"pak\" is not in the catalog`},
		{"POST /grants", `{"name": "pack", "modules": ["sso"]}`, "name: "},
		{"POST /grants", `{"name": "pack", "quantity": 0}`, "quantity: "},
		{"POST /grants", `{"name": "pack", "quantity": 1001}`, "quantity: "},
		{"POST /grants", `{"name": "pack", "expires_at": "2020-01-01T00:00:00Z"}`, "expires_at: "},
		{"POST /grants", `{"name": "pack", "expires_at": "0001-01-01T00:00:00Z"}`, "expires_at: "},
		{"POST /grants", `{"name": "pack", "expires_at": "soon"}`, "expires_at: "},
		{"POST /grants", `{"credits": {"calls": 1}, "reason": " "}`, "reason: "},
		{"POST /grants", `{"credits": {"calls": 1}, "quantity": 2, "reason": "r"}`, "quantity: "},
		{"POST /grants", `{"credits": {"cals": 1}, "reason": "r"}`, `credits: \"cals\" is not in the catalog`},
		{"POST /grants", `{"credits": {"seats": 1}, "reason": "r"}`, "credits.seats: "},
		{"POST /grants", `{"credits": {"calls": 0}, "reason": "r"}`, "credits.calls: "},
		{"POST /grants", `{"credits": {"calls": null}, "reason": "r"}`, "credits.calls: "},
		{"POST /grants", `{"credits": {"calls": 1.5}, "reason": "r"}`, "credits.calls: "},
		{"POST /grants", `{"credits": {"calls": 1000000000000001}, "reason": "r"}`, "credits.calls: "},
		{"POST /grants", `{"credits": {"calls": 99999999999999999999}, "reason": "r"}`, "credits"},
		{"POST /grants", `{"modules": ["soo"], "reason": "r"}`, `modules: \"soo\" is not in the catalog`},
		{"GET /grants?limit=0", "", "limit: "},
		{"GET /held?meter=mail", "", "meter: "},
		{"PUT /held_release/mails", `{}`, "enabled"},
		{"PUT /held_release/mail", `{"enabled": false}`, "meter: "},
		{"PUT /held_release/calls", `{"enabled": false}`, "meter: no plan holds"},
	} {
		s.admin(strings.Replace(bad[0], " ", " /v1/orgs/acme", 1), bad[1]).isProblem(400, "invalid_request", bad[2])
	}
	for _, call := range [][2]string{
		{"GET /grants"}, {"POST /grants", `{"name": "pack"}`}, {"DELETE /grants/x"}, {"GET /grants/x/uses"},
		{"GET /held"}, {"DELETE /held/x"}, {"PUT /held_release/mails", `{"enabled": false}`},
	} {
		s.admin(strings.Replace(call[0], " ", " /v1/orgs/nobody", 1), call[1]).isProblem(404, "unknown_org")
	}
	Equal(t, "the audit log", s.admin("GET /v1/audit?org=acme", "").is(200).body, before)
}
