package account_test

import (
	"errors"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func TestKeysExpireAndAreRevokedOnEveryNode(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a, b := f.Node(), f.Node()
		lasting := a.SignUp("small")
		Equal(t, "the other node knows the first key", b.Knows(lasting), true)
		_, expiring, err := a.CreateKey(t.Context(), Operator, "acme", "", f.Clock.Now().Add(time.Hour))
		Check(t, err)
		key, revoked, err := a.CreateKey(t.Context(), Operator, "acme", "", time.Time{})
		Check(t, err)
		Equal(t, "new keys work at once", []bool{a.Knows(revoked), b.Knows(revoked), b.Knows(expiring)}, []bool{true, true, true})

		Check(t, a.RevokeKey(t.Context(), Operator, "acme", key.ID))
		Equal(t, "revoked here", a.Knows(revoked), false)
		Eventually(t, "it is revoked there", func() bool { return !b.Knows(revoked) })
		f.Clock.Advance(time.Hour)
		Equal(t, "expired, lasting", []bool{b.Knows(expiring), b.Knows(lasting)}, []bool{false, true})

		stored := Must(f.Store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: "account", ID: "account"}))(t)[0].Body
		if !strings.Contains(stored, key.ID) || strings.Contains(stored, revoked[3:20]) {
			t.Fatalf("want the key's id and not its secret in %s", stored)
		}
		a.SignUpOrg("globex", "small")
		Equal(t, "revoking another org's key", errors.Is(a.RevokeKey(t.Context(), Operator, "globex", key.ID), meter.ErrUnknownKey), true)
	})
}

func TestAChangeMissedDuringAnOutageIsMadeUp(t *testing.T) {
	f := NewFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	a, b := f.Node(), f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)
	secret := a.SignUp("small")
	Equal(t, "known", b.Knows(secret), true)
	link.Cut()
	Check(t, a.RevokeKey(t.Context(), Operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[0].ID))
	link.Mend()
	Eventually(t, "the key is revoked", func() bool { return !b.Knows(secret) })
}

func TestModulesAreOnOffOrLocked(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		key := n.SignUp("small")
		allow := func(module string) [2]string {
			var ticket meter.Ticket
			n.Identify(&ticket, []byte(key))
			if refusal := ticket.Allow(module, []byte("GET")); refusal != nil {
				return [2]string{refusal.Reason, refusal.UpgradeHint}
			}
			return [2]string{}
		}
		Equal(t, "sso", allow("sso"), [2]string{"not_in_plan", "The large plan includes it."})
		_, err := n.SwitchModule(t.Context(), Operator, "acme", "sso", true)
		Fails(t, err, "not in this org's plan")

		Equal(t, "state", Must(n.SwitchModule(t.Context(), Operator, "acme", "sms", false))(t), meter.ModuleOff)
		Equal(t, "sms off", allow("sms"), [2]string{"turned_off"})
		Must(n.SwitchModule(t.Context(), Operator, "acme", "sms", true))(t)
		Equal(t, "sms on", allow("sms"), [2]string{})
	})
}

func TestRacingChangesAreAllKeptAndAuditedOnce(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes := []*Node{f.Node(), f.Node()}
		nodes[0].SignUp("small")
		var callers sync.WaitGroup
		for i := range 20 {
			callers.Go(func() {
				if _, _, err := nodes[i%2].CreateKey(t.Context(), Operator, "acme", "", time.Time{}); err != nil {
					t.Error(err)
				}
			})
		}
		callers.Wait()
		nodes[0].Move("large")
		nodes[0].Move("large")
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
	f := NewFleet(t, "redis")
	link := NewLink(t, f.RedisURL)
	n := f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)
	n.SignUp("small")
	for i, losses := range []int{1, 4} { // go-redis sends a command up to four times
		link.LoseReplies(losses, ":ids:audit")
		_, secret, err := n.CreateKey(t.Context(), Operator, "acme", "", time.Time{})
		Check(t, err)
		Equal(t, "replies still to lose", link.RepliesToLose(), 0)
		Equal(t, "the key works", n.Knows(secret), true)
		Equal(t, "keys", len(Must(n.Account(t.Context(), "acme"))(t).Keys), 2+i)
	}
}

func TestABadChangeChangesNothing(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n := f.Node()
		put := func(org, plan, customer string) error {
			_, err := n.PutOrg(t.Context(), Operator, org, meter.OrgChange{Plan: &plan, StripeCustomer: &customer})
			return err
		}
		Fails(t, put("acme", "smal", "cus_1"), "plan:", `did you mean "small"?`)
		Fails(t, put("acme", "small", "sub_1"), "stripe_customer:")
		Fails(t, put("{acme}", "small", ""), "org:")
		accounts, _, err := n.Accounts(t.Context(), "", 10)
		Check(t, err)
		Equal(t, "accounts", len(accounts), 0)

		n.SignUp("small")
		_, _, err = n.CreateKey(t.Context(), Operator, "acme", "", f.Clock.Now())
		Fails(t, err, "expires_at:")
		without := Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "  small:", "  tiny:", 1))))(t)
		Fails(t, n.SetCatalog(t.Context(), without), `plan "small"`, `org "acme"`)
		_, err = meter.Start(t.Context(), meter.Config{Catalog: without, Store: f.Store, Journal: n.Journal, Now: f.Clock.Now})
		Fails(t, err, `plan "small"`, `org "acme"`)

		// In a rollout, the node that lacks the new plan does not ask the org to pay.
		behind := f.Node()
		n.Move("large")
		Check(t, n.SetCatalog(t.Context(), without))
		Contains(t, behind.Refused(n.SignUp("tiny"), "/call", meter.Unavailable).Detail, "lacks the org's plan, tiny")
	})
}
