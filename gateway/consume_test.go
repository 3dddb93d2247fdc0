package gateway_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestConsumedWorkReachesTheLedgerOnce(t *testing.T) {
	s := newShop(t)
	for _, metadata := range []string{`{"platform": "web", "tokens": 9007199254740993}`, `{"tokens":9007199254740993,"platform":"web"}`} {
		Equal(t, "verdict", s.admin("POST /v1/consume", `{"org": "acme", "meter": "calls", "quantity": 4, "idempotency_key": "a", "metadata": `+metadata+`}`).is(200).body,
			`{"verdict":"ok","remaining":1,"billable":0}`+"\n")
	}
	s.admin("POST /v1/consume", `{"org": "acme", "meter": "calls", "quantity": 4, "idempotency_key": "a"}`).isProblem(409, "idempotency_key_reused")
	Contains(t, s.admin("POST /v1/check", `{"org": "acme", "meter": "calls", "quantity": 2}`).is(200).body,
		`"verdict":"limit_reached","remaining":1`, `"code":"LIMIT_REACHED"`, "more_calls add-on")
	s.admin("POST /v1/consume", `{"org": "acme", "meter": "calls"}`).is(200)
	s.call("GET /v1/x").is(429)
	s.charged("calls", 5)
}

func TestABadConsumeNamesItsFieldAndChangesNothing(t *testing.T) {
	s := newSite(t, "starter", ok)
	for _, call := range []string{"POST /v1/check", "POST /v1/consume", "POST /v1/release"} {
		for _, bad := range [][2]string{
			{`"quantity": -1`, "quantity"}, {`"quantity": 0`, "quantity"}, {`"quantity": 1.5`, "quantity"}, {`"quantity": "1"`, "quantity"},
			{`"quantity": 9223372036854775808`, "quantity"}, {`"metadata": {"a": {}}`, "metadata.a"}, {`"metadata": {"a": null}`, "metadata.a"},
			{`"metadata": {"a": "` + strings.Repeat("x", 3000) + `"}`, "metadata: "}, {`"idempotency_key": "` + strings.Repeat("k", 256) + `"`, "idempotency_key"},
		} {
			s.admin(call, `{"org": "acme", "meter": "seats", `+bad[0]+`}`).isProblem(400, "invalid_request", bad[1])
		}
		s.admin(call, `{"org": "acme", "meter": "seat"}`).isProblem(400, "invalid_request", `did you mean \"seats\"?`)
		s.admin(call, `{"org": "acme", "meter": "calls", "quantity": 1000000000001}`).isProblem(400, "invalid_request", "quantity: ")
		s.admin(call, `{"org": "nobody", "meter": "seats"}`).isProblem(404, "unknown_org")
	}
	s.admin("POST /v1/consume", `{"org": "nobody", "meter": "calls"}`).isProblem(404, "unknown_org")
	s.admin("POST /v1/release", `{"org": "acme", "meter": "calls"}`).isProblem(400, "invalid_request", "meter: calls is a counter")
	s.admin("PUT /v1/orgs/acme/gauges/seats", `{"value": -1}`).isProblem(400, "invalid_request", "value")
	s.charged("calls", 0)
	s.charged("seats", 0)
	Contains(t, s.admin("PUT /v1/orgs/acme/gauges/seats", `{"value": 2}`).is(200).body, `"remaining":1`)
}

func TestTheClientTakesAndFreesASeatForAMember(t *testing.T) {
	s := newSite(t, "starter", ok)
	c, seats := s.client(s.makeToken("shop", "app").Token).AsMember("staff"), client.Ask{Org: "acme", Meter: "seats", Quantity: 3}
	Equal(t, "consumed", Must(c.Consume(t.Context(), seats))(t), client.Verdict{Verdict: "ok", Remaining: new(int64(0))})
	Equal(t, "room for more", Must(c.Check(t.Context(), seats))(t).OK(), false)
	Equal(t, "released", *Must(c.Release(t.Context(), seats))(t).Remaining, 3)
}
