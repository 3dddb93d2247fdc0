package repair_test

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

const resendPlans = `
version: 1
meters: {calls: {}, texts: {}, mails: {}, seats: {kind: gauge}}
notices: {webhook: "http://127.0.0.1:1"}
plans:
  mixed:
    quotas:
      calls: {limit: 1000, per: month}
      texts: {limit: 10, per: month}
      mails: {limit: 1, per: month, over: hold}
      seats: {limit: 10}
`

func withResendPlans(f *RepairingFleet) *RepairingFleet {
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(resendPlans)))(f.T)
	return f
}

// keyedCalls has each kind of call that leaves a receipt.
var keyedCalls = []func(context.Context, *Node) (meter.Verdict, error){
	consumeCall("texts", 4, "a \"key\"\n"), consumeCall("texts", 7, "refused"), consumeCall("texts", 1, "last"),
	consumeCall("seats", 5, "hired"), consumeCall("seats", 6, "too many"),
	func(ctx context.Context, n *Node) (meter.Verdict, error) {
		return n.Release(ctx, Ask("seats", 3, "left"))
	},
	consumeCall("mails", 1, "sent"), consumeCall("mails", 1, "held"),
}

func consumeCall(name string, quantity int64, key string) func(context.Context, *Node) (meter.Verdict, error) {
	return func(ctx context.Context, n *Node) (meter.Verdict, error) {
		return n.Consume(ctx, Ask(name, quantity, key))
	}
}

// insist repeats a call until it is answered, as a client does.
func insist[T any](t testing.TB, call func() (T, error)) (answer T) {
	Eventually(t, "the call is answered", func() bool {
		var err error
		if answer, err = call(); err != nil {
			t.Log(err)
		}
		return err == nil
	})
	return answer
}

func sendKeyed(n *Node, i int) meter.Verdict {
	return insist(n.T, func() (meter.Verdict, error) { return keyedCalls[i](n.T.Context(), n) })
}

func sendEvents(n *Node, backfill bool, ids ...string) (accepted int) {
	return insist(n.T, func() (meter.Ingested, error) {
		return n.Ingest(n.T.Context(), Happened(10, time.Time{}, ids...), meter.IngestOptions{Backfill: backfill})
	}).Accepted
}

func sendAll(n *Node) (answers []meter.Verdict) {
	Equal(n.T, "new events", sendEvents(n, false, "a", "b")+sendEvents(n, true, "b", "c"), 3)
	for i := range keyedCalls {
		answers = append(answers, sendKeyed(n, i))
	}
	return answers
}

// resendAll sends everything at once, so that each call can be the first to meet a loss.
func resendAll(n *Node, first []meter.Verdict) {
	var calls sync.WaitGroup
	again, accepted := make([]meter.Verdict, len(keyedCalls)), 0
	for i := range keyedCalls {
		calls.Go(func() { again[i] = sendKeyed(n, i) })
	}
	calls.Go(func() { accepted = sendEvents(n, false, "a", "b", "c") })
	calls.Wait()
	Equal(n.T, "answers", again, first)
	Equal(n.T, "events that are new again", accepted, 0)
	for _, other := range []meter.Ask{Ask("texts", 2, "last"), Ask("texts", 1, "refused"), Ask("seats", 1, "hired"), Ask("mails", 2, "held")} {
		_, err := n.Consume(n.T.Context(), other)
		Fails(n.T, err, meter.ErrKeyReused.Error())
	}
	held, _, err := n.Held(n.T.Context(), "acme", "", "", 10)
	Check(n.T, err)
	Equal(n.T, "calls, texts, seats, mails and held mails",
		[]int64{n.Quota("calls").Used, n.Quota("texts").Used, n.Quota("seats").Used, n.Quota("mails").Used, int64(len(held))}, []int64{30, 5, 2, 1, 1})
}

func TestAResendAfterALossCountsOnce(t *testing.T) {
	t.Parallel()
	for _, loss := range []string{"flush", "failover"} {
		for _, when := range []string{"at once", "after the repair"} {
			t.Run(loss+" "+when, func(t *testing.T) {
				f, setup := withResendPlans(newMeddledFleet(t)), RedisSetup{Dir: t.TempDir()}
				primary, replica := Must(StartRedisNode(setup))(t), Must(StartRedisNode(setup))(t)
				t.Cleanup(primary.Close)
				t.Cleanup(replica.Close)
				link := NewLink(t, setup.URL("", "", primary))
				a, b := f.Start(t.TempDir(), "", link.URL), f.Start(t.TempDir(), "", link.URL)
				a.SignUp("mixed")
				Must(b.Check(t.Context(), Ask("texts", 1, "")))(t)
				lose := func() { Check(t, primary.Client.FlushAll(t.Context()).Err()) }
				if loss == "failover" {
					Check(t, replica.Follow(primary))
					Check(t, replica.Client.Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
					lose = func() {
						link.Redirect(replica.Addr)
						primary.Kill()
					}
				}
				first := sendAll(a.Node)
				a.Quota("calls")
				if when == "at once" {
					lose()
				} else {
					RepairedAfter(lose, a, b)
				}
				resendAll(b.Node, first)
			})
		}
	}
}

func TestAResendAfterARestoreCountsOnce(t *testing.T) {
	for _, plain := range []bool{false, true} {
		t.Run(fmt.Sprint("only the released methods ", plain), func(t *testing.T) {
			EachStore(t, func(t *testing.T, target *Fleet) {
				f, ctx := withResendPlans(serialFleet(t)), t.Context()
				target.Catalog, target.Clock = f.Catalog, f.Clock
				old := f.Node()
				old.SignUp("mixed")
				first := sendAll(old.Node)
				Check(t, old.Shipper.Flush(ctx))

				var backup bytes.Buffer
				id := Must(rollup.Backup(ctx, f.Ledger, &backup))(t).ID
				rebuild := meter.Rebuild{Catalog: f.Catalog, Store: target.Store, Ledger: NewLedger(t), Now: f.Clock.Now}
				if plain {
					rebuild.Store = struct{ meter.Store }{target.Store}
				}
				Check(t, rollup.Restore(ctx, rebuild.Ledger, &backup, id, f.Clock.Now(), rebuild.Run))
				resendAll(target.Node(), first)
			})
		})
	}
}

func TestARepairBringsBackNoKeyOrIDThatHasExpired(t *testing.T) {
	f := withResendPlans(newMeddledFleet(t))
	n := f.Node()
	n.SignUp("mixed")
	sendAll(n.Node)
	f.Clock.Advance(meter.ReceiptLife + time.Minute)
	RepairedAfter(func() { f.Replace() }, n)
	Equal(t, "another body under an old key", Says(n.Release(t.Context(), Ask("seats", 1, "left"))), "ok 9 0")
	Equal(t, "new events after a day", sendEvents(n.Node, false, "a"), 0)

	f.Clock.Advance(meter.MarkLife)
	RepairedAfter(func() { f.Replace() }, n)
	Equal(t, "new among the ids kept for good, and the other", []int{sendEvents(n.Node, false, "b", "c"), sendEvents(n.Node, false, "a")}, []int{0, 1})
}

// The store says that the work is the first, loses that, and is repaired before the node has journaled it.
func TestARepairBetweenTheStoresWordAndTheJournalLosesNeither(t *testing.T) {
	f := withResendPlans(newMeddledFleet(t))
	n := f.Node()
	n.SignUp("mixed")
	repair := func() {
		RepairedAfter(func() { f.Replace() }, n)
		insist(t, func() ([]rollup.Document, error) { // it waits for the repair's last step
			return n.Documents().Store.Get(t.Context(), meter.Ref{Scope: "acme", Kind: meter.ReceiptKind, ID: "any"})
		})
	}

	meddle(n).marked.Store(&repair)
	sendEvents(n.Node, false, "a")
	Equal(t, "events that are new again", sendEvents(n.Node, false, "a"), 0)
	for _, i := range []int{0, 1} {
		meddle(n).afterPut(meter.ReceiptKind, func() error {
			repair()
			return nil
		})
		sendKeyed(n.Node, i)
	}
	for _, key := range []string{"a \"key\"\n", "refused"} {
		_, err := n.Consume(t.Context(), Ask("texts", 1, key))
		Fails(t, err, meter.ErrKeyReused.Error())
	}
	Equal(t, "calls and texts", []int64{n.Quota("calls").Used, n.Quota("texts").Used}, []int64{10, 4})
}

func TestOnlyKeyedCallsWaitForKeysAndIDsThoughTheirCopierDies(t *testing.T) {
	f := withResendPlans(newMeddledFleet(t))
	nodes, copying := []*RepairingNode{f.Node(), f.Node()}, make(chan int, 2)
	nodes[0].SignUp("mixed")
	first := sendAll(nodes[0].Node)
	for i, n := range nodes {
		meddle(n).restoring.Store(new(func(ctx context.Context) {
			meddle(nodes[1-i]).restoring.Store(nil)
			copying <- i
			<-ctx.Done()
		}))
	}
	RepairedAfter(func() { f.Replace() }, nodes...)
	i := <-copying
	copier, other := nodes[i], nodes[1-i]

	Equal(t, "a call without a key", insist(t, func() (meter.Verdict, error) { return other.Check(t.Context(), Ask("texts", 5, "")) }).Verdict, "ok")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err := other.Release(ctx, Ask("seats", 3, "left"))
	Fails(t, err, "being repaired")
	copier.Crash()
	resendAll(other.Node, first)
}
