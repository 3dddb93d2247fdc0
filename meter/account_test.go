package meter_test

import (
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func (n *node) knows(key string) bool { return n.Identify(&meter.Ticket{}, []byte(key)) == nil }

func TestKeysExpireAndAreRevokedOnEveryNode(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		a, b := f.node(), f.node()
		lasting := a.signUp("small")
		Equal(t, "the other node knows the first key", b.knows(lasting), true)
		_, expiring, err := a.CreateKey(t.Context(), operator, "acme", "", f.clock.Now().Add(time.Hour))
		Check(t, err)
		key, revoked, err := a.CreateKey(t.Context(), operator, "acme", "", time.Time{})
		Check(t, err)
		Equal(t, "new keys work at once", []bool{a.knows(revoked), b.knows(revoked), b.knows(expiring)}, []bool{true, true, true})

		Check(t, a.RevokeKey(t.Context(), operator, "acme", key.ID))
		Equal(t, "revoked here", a.knows(revoked), false)
		Eventually(t, "it is revoked there", func() bool { return !b.knows(revoked) })
		f.clock.Advance(time.Hour)
		Equal(t, "expired, lasting", []bool{b.knows(expiring), b.knows(lasting)}, []bool{false, true})

		stored := Must(f.store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: "account", ID: "account"}))(t)[0].Body
		if !strings.Contains(stored, key.ID) || strings.Contains(stored, revoked[3:20]) {
			t.Fatalf("want the key's id and not its secret in %s", stored)
		}
		a.signUpOrg("globex", "small")
		Equal(t, "revoking another org's key", errors.Is(a.RevokeKey(t.Context(), operator, "globex", key.ID), meter.ErrUnknownKey), true)
	})
}

func TestAChangeMissedDuringAnOutageIsMadeUp(t *testing.T) {
	f := newFleet(t, "redis")
	link := NewLink(t, f.redisURL)
	a, b := f.node(), f.start(t.TempDir(), openRedis(t, link.URL), 0)
	secret := a.signUp("small")
	Equal(t, "known", b.knows(secret), true)
	link.Cut()
	Check(t, a.RevokeKey(t.Context(), operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[0].ID))
	link.Mend()
	Eventually(t, "the key is revoked", func() bool { return !b.knows(secret) })
}

func TestModulesAreOnOffOrLocked(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		key := n.signUp("small")
		allow := func(module string) [2]string {
			var ticket meter.Ticket
			n.Identify(&ticket, []byte(key))
			if refusal := ticket.Allow(module, []byte("GET")); refusal != nil {
				return [2]string{refusal.Reason, refusal.UpgradeHint}
			}
			return [2]string{}
		}
		Equal(t, "sso", allow("sso"), [2]string{"not_in_plan", "The large plan includes it."})
		_, err := n.SwitchModule(t.Context(), operator, "acme", "sso", true)
		Fails(t, err, "not in this org's plan")

		Equal(t, "state", Must(n.SwitchModule(t.Context(), operator, "acme", "sms", false))(t), meter.ModuleOff)
		Equal(t, "sms off", allow("sms"), [2]string{"turned_off"})
		Must(n.SwitchModule(t.Context(), operator, "acme", "sms", true))(t)
		Equal(t, "sms on", allow("sms"), [2]string{})
	})
}

func TestRacingChangesAreAllKeptAndAuditedOnce(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		nodes := []*node{f.node(), f.node()}
		nodes[0].signUp("small")
		var callers sync.WaitGroup
		for i := range 20 {
			callers.Go(func() {
				if _, _, err := nodes[i%2].CreateKey(t.Context(), operator, "acme", "", time.Time{}); err != nil {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		nodes[0].move("large")
		nodes[0].move("large")
		Equal(t, "keys", len(Must(nodes[1].Account(t.Context(), "acme"))(t).Keys), 21)

		first, cursor, err := nodes[1].Audit(t.Context(), "acme", "", 20)
		Check(t, err)
		rest, end, err := nodes[1].Audit(t.Context(), "acme", cursor, 20)
		Check(t, err)
		Equal(t, "entries", []int{len(first), len(rest), len(end)}, []int{20, 3, 0})
		Equal(t, "newest", first[0].Diff, []meter.Difference{{Field: "plan", From: "small", To: "large"}})
	})
}

func TestAChangeWhoseReplyIsLostIsMadeOnce(t *testing.T) {
	f := newFleet(t, "redis")
	link := NewLink(t, f.redisURL)
	n := f.start(t.TempDir(), openRedis(t, link.URL), 0)
	n.signUp("small")
	for i, losses := range []int{1, 4} { // go-redis sends a command up to four times
		link.LoseReplies(losses, ":ids:audit")
		_, secret, err := n.CreateKey(t.Context(), operator, "acme", "", time.Time{})
		Check(t, err)
		Equal(t, "replies still to lose", link.RepliesToLose(), 0)
		Equal(t, "the key works", n.knows(secret), true)
		Equal(t, "keys", len(Must(n.Account(t.Context(), "acme"))(t).Keys), 2+i)
	}
}

func TestABadChangeChangesNothing(t *testing.T) {
	eachStore(t, func(t *testing.T, f *fleet) {
		n := f.node()
		put := func(org, plan, customer string) error {
			_, err := n.PutOrg(t.Context(), operator, org, meter.OrgChange{Plan: &plan, StripeCustomer: &customer})
			return err
		}
		Fails(t, put("acme", "smal", "cus_1"), "plan:", `did you mean "small"?`)
		Fails(t, put("acme", "small", "sub_1"), "stripe_customer:")
		Fails(t, put("{acme}", "small", ""), "org:")
		accounts, _, err := n.Accounts(t.Context(), "", 10)
		Check(t, err)
		Equal(t, "accounts", len(accounts), 0)

		n.signUp("small")
		_, _, err = n.CreateKey(t.Context(), operator, "acme", "", f.clock.Now())
		Fails(t, err, "expires_at:")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "  small:", "  tiny:", 1))))(t)
		Fails(t, n.SetCatalog(t.Context(), without), `plan "small"`, `org "acme"`)
		_, err = meter.Start(t.Context(), meter.Config{Catalog: without, Store: f.store, Journal: n.journal, Now: f.clock.Now})
		Fails(t, err, `plan "small"`, `org "acme"`)

		// In a rollout, the node that lacks the new plan does not ask the org to pay.
		behind := f.node()
		n.move("large")
		Check(t, n.SetCatalog(t.Context(), without))
		Contains(t, behind.refused(n.signUp("tiny"), "/call", meter.Unavailable).Detail, "lacks the org's plan, tiny")
	})
}
