package docstore_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/internal/testhook"
)

// damage puts a value where Redis has a document. "list" makes its key one of another type.
func damage(t *testing.T, redisURL, scope, kind, id, value string) {
	client, prefix := RedisClient(t, redisURL)
	key := fmt.Sprintf("%s:{%s}:docs:%s", prefix, scope, kind)
	if value == "list" {
		Check(t, errors.Join(client.Del(t.Context(), key).Err(), client.LPush(t.Context(), key, "x").Err()))
	} else {
		Check(t, client.HSet(t.Context(), key, id, value).Err())
	}
}

func eachDamage(t *testing.T, test func(t *testing.T, value string)) {
	for _, value := range []string{"9 {broken", `9 {"org": "bad", "plan": 5}`, "9 null", "9", "garbage", "0 {}", "list"} {
		t.Run(value, func(t *testing.T) { test(t, value) })
	}
}

func TestAnUnreadableAccountDelaysNoOtherOrgsRevocation(t *testing.T) {
	eachDamage(t, func(t *testing.T, value string) {
		f := NewFleet(t, "redis")
		a, b := f.Node(), f.Start(t.TempDir(), deafStore{f.Store}, 0)
		bad, good := a.SignUpOrg("bad", "small"), a.SignUp("small")
		Equal(t, "known", []bool{b.Knows(bad), b.Knows(good)}, []bool{true, true})
		damage(t, f.RedisURL, "bad", "account", "account", value)
		Check(t, a.RevokeKey(t.Context(), Operator, "acme", Must(a.Account(t.Context(), "acme"))(t).Keys[0].ID))
		Check(t, b.Sweep(t.Context()))
		Equal(t, "the cached account and the revoked key", []bool{b.Knows(bad), b.Knows(good)}, []bool{true, false})
	})
}

// A deafStore loses every signal, so that only a sweep finds a change.
type deafStore struct{ meter.Store }

func (deafStore) Watch(ctx context.Context, hear func(meter.Signal)) {
	hear(meter.Signal{})
	<-ctx.Done()
}

func TestKeysLookedUpBesideUnreadableOnesGetTheirOwnAnswers(t *testing.T) {
	eachDamage(t, func(t *testing.T, value string) {
		f := NewFleet(t, "redis")
		a := f.Node()
		bad, lost := a.SignUpOrg("bad", "small"), a.SignUpOrg("lost", "small")
		want := map[string]meter.Cause{bad: meter.Unavailable, lost: meter.Unavailable, a.SignUp("small"): ""}
		for i := range 50 {
			want[fmt.Sprintf("tg_%026d", i)] = meter.InvalidKey
		}
		damage(t, f.RedisURL, "bad", "account", "account", value)
		damage(t, f.RedisURL, "*", "key", Must(a.Account(t.Context(), "lost"))(t).Keys[0].Hash, "garbage")
		b := f.Node()
		var callers sync.WaitGroup
		for key, cause := range want {
			callers.Go(func() {
				var got meter.Refusal
				if refusal := b.Identify(&meter.Ticket{}, []byte(key)); refusal != nil {
					got = *refusal
				}
				if got.Cause != cause || strings.Contains(got.Detail, "unreadable") != (cause == meter.Unavailable) {
					t.Errorf("got %+v, want %q", got, cause)
				}
			})
		}
		callers.Wait()
	})
}

func TestAnUnreadableAccountIsNamedAndStopsNoStartReloadOrList(t *testing.T) {
	eachDamage(t, func(t *testing.T, value string) {
		f, ctx := NewFleet(t, "redis"), t.Context()
		first := f.Node()
		for _, org := range []string{"acme", "bad", "zeta"} {
			first.SignUpOrg(org, "small")
		}
		damage(t, f.RedisURL, "bad", "account", "account", value)
		damage(t, f.RedisURL, "*", "org", "zeta", "garbage")
		damage(t, f.RedisURL, "*", "plans", "in_use", value) // so that every account is read

		log, metrics := NewLog(t), prometheus.NewRegistry()
		n := Must(meter.Start(ctx, meter.Config{Catalog: f.Catalog, Store: f.Store, Journal: first.Journal, Now: f.Clock.Now, Log: log.Logger, Metrics: metrics}))(t)
		defer testhook.Of(n).Halt()
		Check(t, n.SetCatalog(ctx, Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "  soft:", "  softer:", 1))))(t)))
		Must(n.PutOrg(ctx, Operator, "zeta", meter.OrgChange{Plan: new("large")}))(t)

		accounts, unreadable, _, err := n.ListAccounts(ctx, "", 10)
		Check(t, err)
		Equal(t, "listed, and left out", []string{accounts[0].Org, accounts[1].Org, strings.Join(unreadable, " ")}, []string{"acme", "zeta", "bad"})
		_, err = n.Consume(ctx, meter.Ask{Org: "bad", Meter: "calls", Quantity: 1})
		Fails(t, err, `account "account" of "bad" is unreadable`)
		Contains(t, log.String(), "unreadable", "org=bad")
		Contains(t, fmt.Sprint(Must(metrics.Gather())(t)), "tollgate_unreadable_documents_total", `"bad"`)
	})
}

func TestDamageNeverReachesTheLedgerAndARepairMendsIt(t *testing.T) {
	eachDamage(t, func(t *testing.T, value string) {
		f, ctx := NewRepairingFleet(t), t.Context()
		n := f.Node()
		key := n.SignUp("small")
		n.SignUpOrg("bad", "small")
		n.Serve(3, key, "/call")
		Check(t, n.Shipper.Flush(ctx))
		client, prefix := RedisClient(t, f.RedisURL)
		repair := func() { Check(t, client.Del(ctx, prefix+":{*}:docs:seal").Err()) }

		damage(t, f.RedisURL, "bad", "account", "account", value)
		Check(t, n.CopyMissedVersions(ctx, f.Ledger))
		RepairedAfter(repair, n)
		Equal(t, "the other org's count", n.Quota("calls").Used, 3)

		Check(t, client.HDel(ctx, prefix+":{bad}:docs:account", "account").Err())
		RepairedAfter(repair, n)
		Equal(t, "plan", Must(n.Account(ctx, "bad"))(t).Plan, "small")
	})
}
