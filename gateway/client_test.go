package gateway_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/client"
)

func (s *site) client(token string) *client.Client {
	return Must(client.New(client.Config{URL: s.control, Token: token}))(s.t)
}

func refusedWith(t *testing.T, err error, code string) {
	t.Helper()
	p, refused := errors.AsType[*client.Problem](err)
	if !refused {
		t.Fatalf("got %v, want the problem %s", err, code)
	}
	Equal(t, "code", p.Code, code)
}

func TestTheClientTakesAnOrgFromSignUpToRevocation(t *testing.T) {
	s := newSite(t, "starter", ok)
	ctx, c := t.Context(), s.client(s.makeToken("shop", "app").Token)
	const org = "eu:ana@example.com"
	made := Must(c.PutOrg(ctx, org, client.OrgChange{Plan: new("growth")}))(t)
	Equal(t, "plan", made.Plan, "growth")
	Equal(t, "read back", Must(c.Org(ctx, org))(t), made)

	key := Must(c.CreateKey(ctx, org, client.NewKey{Name: "ci", ExpiresAt: s.clock.Now().Add(time.Hour)}))(t)
	s.call("GET /v1/x", "Authorization", "Bearer "+key.Key).is(200)
	Check(t, c.SwitchModule(ctx, org, "translation", false, ""))
	rights := Must(c.Entitlements(ctx, org))(t)
	Equal(t, "modules", rights.Modules, map[string]string{"public_api": "on", "translation": "off"})
	Equal(t, "calls left", rights.Quotas[0].Remaining, new(int64(99)))

	Check(t, c.RevokeKey(ctx, org, key.ID, "leaked"))
	key.Key, key.RevokedAt = "", s.clock.Now()
	Equal(t, "keys", Must(c.Keys(ctx, org))(t), []client.Key{key})
}

func TestTheClientUnlocksAModuleForAWhile(t *testing.T) {
	s := newSite(t, "starter", ok)
	ctx, c := t.Context(), s.client(s.makeToken("desk", "support").Token)
	Equal(t, "unlocked by", Must(c.Entitlements(ctx, "acme"))(t).UnlockedBy["translation"], "growth")
	now := s.clock.Now()
	added := Must(c.AddOverride(ctx, "acme", client.NewOverride{Module: "translation", ExpiresAt: now.Add(time.Hour), Reason: "demo"}))(t)
	Equal(t, "overrides", Must(c.Overrides(ctx, "acme"))(t),
		[]client.Override{{ID: added.ID, Module: "translation", Reason: "demo", CreatedAt: now, ExpiresAt: now.Add(time.Hour)}})
	Equal(t, "with it", Must(c.Entitlements(ctx, "acme"))(t).Modules["translation"], "on")
	Check(t, c.RemoveOverride(ctx, "acme", added.ID, ""))
	Equal(t, "without it", Must(c.Entitlements(ctx, "acme"))(t).Modules["translation"], "locked")
}

func TestTheClientReadsEveryPage(t *testing.T) {
	s := newSite(t, "starter", ok)
	c := s.client(token)
	for i := range 100 {
		Must(c.PutOrg(t.Context(), fmt.Sprint("org", i), client.OrgChange{}))(t)
	}
	Equal(t, "orgs", len(Must(c.Orgs(t.Context()))(t)), 101)
}

func TestTheClientGivesProblemsTheirCodes(t *testing.T) {
	s := newSite(t, "starter", ok)
	ctx, c := t.Context(), s.client(token)
	_, err := c.Org(ctx, "acme/keys")
	refusedWith(t, err, "unknown_org")
	_, err = c.AsMember("staff").PutOrg(ctx, "acme", client.OrgChange{})
	refusedWith(t, err, "role_forbidden")
	_, err = c.AsMember("").PutOrg(ctx, "acme", client.OrgChange{})
	refusedWith(t, err, "invalid_request")
	refusedWith(t, c.SwitchModule(ctx, "acme", "translation", true, ""), "module_disabled")
}
