package main

import (
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func TestOverrideCommandsRaiseALimitAndPutItBack(t *testing.T) {
	p := newDeployment(t, embedded, succeed).serve()
	key := p.signUp("tiny")
	added := scripted[client.Override](p, "override", "add", "acme", "--meter", "api_requests", "--limit", "5", "--for", "72h", "--reason", "launch")
	Equal(t, "calls", p.calls(6, key), map[int]int{200: 5, 429: 1})
	Contains(t, squeezed(p.command(0, "override", "list", "acme")), added.ID+" api_requests", " 5 - "+timeCell(&added.ExpiresAt)+" launch")

	Contains(t, p.command(0, "override", "remove", "acme", added.ID, "--reason", "over"), "Removed "+added.ID)
	Contains(t, squeezed(p.command(0, "org", "show", "acme")), "api_requests lifetime 5 3")
	Contains(t, squeezed(p.command(0, "override", "add", "acme", "--meter", "api_requests", "--unlimited", "--reason", "deal")), "unlimited - - deal")
	Equal(t, "a call without a limit", p.call(key), 200)

	for _, flags := range [][]string{{}, {"--limit=1"}, {"--meter=api_requests"}, {"--meter=api_requests", "--module=public_api"}} {
		Contains(t, p.command(2, append([]string{"override", "add", "acme", "--reason=test"}, flags...)...), "give --meter with")
	}
}
