package main

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestExplainSaysWhyAndSpendsNothing(t *testing.T) {
	t.Parallel()
	p := newDeployment(t, embedded, succeed).serve()
	key := p.signUp("tiny")
	Contains(t, squeezed(p.command(0, "explain", "acme", "get", "http://api.test/v1/café au lait?q=1")), "ok module", "3 of 3 left", "Outcome forwarded Cost 1 api_requests")
	Equal(t, "calls", p.calls(4, key), map[int]int{200: 3, 429: 1})
	Contains(t, squeezed(p.command(0, "explain", "acme", "GET", "/v1/things")), "REFUSED quota", "0 of 3 left", "refused with 429 quota_exceeded")
	Equal(t, "code", scripted[client.Explanation](p, "explain", "acme", "GET", "/v2/").Refusal.Code, "no_route")
	Contains(t, p.command(1, "explain", "acme", "GET", "v1/things"), "must start with /")
}
