package main

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestGrantCommandsGiveCreditsOnceAndTakeThemBack(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	key := p.signUp("tiny")
	add := func(lasting string) client.Grant {
		return scripted[client.Grant](p, "grant", "add", "acme", "--credits", "api_requests=5", "--for", lasting, "--reason", "outage", "--idempotency-key", "case-7")
	}
	added := add("72h")
	Equal(t, "run again an hour later", add("73h"), added)
	Equal(t, "calls", p.calls(5, key), map[int]int{200: 5})
	Contains(t, squeezed(p.command(0, "grant", "list", "acme")), added.ID, "active 3 of 5 api_requests", timeCell(&added.ExpiresAt)+" outage")

	Contains(t, p.command(0, "grant", "revoke", "acme", added.ID), "Revoked "+added.ID)
	Equal(t, "a call afterwards", p.call(key), 429)
	Contains(t, p.command(1, "grant", "add", "acme", "--credits", "api_requests=5"), "reason: ")
}
