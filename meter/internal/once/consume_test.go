package once_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/rollup"
)

// sumJournal adds up the events in a stopped node's journal.
func sumJournal(n *Node) int64 {
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: n.Dir, SegmentSize: 1 << 20}))(n.T)
	defer journal.Close()
	var ledger summingLedger
	Check(n.T, rollup.NewShipper(rollup.ShipperConfig{Journal: journal, Ledger: &ledger, Now: time.Now}).Flush(n.T.Context()))
	return ledger.total
}

type summingLedger struct {
	rollup.Ledger
	total int64
}

func (l *summingLedger) Write(_ context.Context, b *rollup.Batch) error {
	for _, e := range b.Events {
		l.total += e.Quantity
	}
	return nil
}

func TestConsumeSharesTheProxysQuotaAndCheckChangesNothing(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := f.Node(), t.Context()
		n.Serve(90, n.SignUp("capped"), "/call")
		Equal(t, "verdicts", []string{
			Says(n.Check(ctx, Ask("calls", 15, ""))), Says(n.Consume(ctx, Ask("calls", 15, ""))),
			Says(n.Check(ctx, Ask("calls", 16, ""))), Says(n.Consume(ctx, Ask("calls", 16, ""))), Says(n.Consume(ctx, Ask("calls", 15, ""))),
			Says(n.Consume(ctx, Ask("chars", 1, ""))), Says(n.Consume(ctx, Ask("logins", 1, ""))),
		}, []string{"ok 10 5", "ok 0 5", "limit_reached 0 0", "limit_reached 0 0", "ok 0 15", "billing_required 0 0", "ok unlimited"})
		Equal(t, "used", n.Quota("calls").Used, 120)

		n.Move("paced")
		Must(n.Pause(ctx, Operator, "acme", f.Clock.Now().Add(Day)))(t)
		Equal(t, "while paused", Says(n.Consume(ctx, Ask("calls", 1, ""))), "billing_required 0 0")
		for range 10 { // more than the rate limit's burst
			Equal(t, "a free meter while paused", Says(n.Consume(ctx, Ask("logins", 1, ""))), "ok unlimited")
		}
	})
}

func TestARepeatedKeyGetsTheFirstAnswerOnAnyNode(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		a, b, ctx := f.Node(), f.Node(), t.Context()
		a.SignUp("small")
		a.SignUpOrg("globex", "small")
		for name, limit := range map[string]int64{"calls": 200, "seats": 3} {
			Equal(t, "first", Says(a.Consume(ctx, Ask(name, limit-1, name+"1"))), "ok 1 0")
			Equal(t, "refused", Says(a.Consume(ctx, Ask(name, 2, name+"2"))), "limit_reached 1 0")
			Equal(t, "repeated with no room left", Says(b.Consume(ctx, Ask(name, limit-1, name+"1"))), "ok 1 0")
		}
		b.Move("large")
		for _, name := range []string{"calls", "seats"} {
			Equal(t, "refusal repeated with room", Says(b.Consume(ctx, Ask(name, 2, name+"2"))), "limit_reached 1 0")
			Equal(t, "another quantity", Says(b.Consume(ctx, Ask(name, 1, name+"1"))), meter.ErrKeyReused.Error())
		}
		Equal(t, "another verb", Says(b.Release(ctx, Ask("seats", 2, "seats1"))), meter.ErrKeyReused.Error())
		Equal(t, "another org", Says(b.Consume(ctx, meter.Ask{Org: "globex", Meter: "calls", Quantity: 1, IdempotencyKey: "calls1"})), "ok 199 0")
		a.Quota("calls")
		Equal(t, "used", [2]int64{b.Quota("calls").Used, b.Quota("seats").Used}, [2]int64{199, 2})

		if f.RedisURL == "" {
			f.Clock.Advance(meter.ReceiptLife + time.Second)
			Equal(t, "a day later", Says(b.Consume(ctx, Ask("seats", 2, "seats2"))), "ok 16 0")
			return
		}
		client, prefix := RedisClient(t, f.RedisURL)
		if ttl := Must(client.TTL(ctx, prefix+":{acme}:receipt:calls1").Result())(t); ttl <= 23*time.Hour || ttl > meter.ReceiptLife {
			t.Fatalf("a receipt expires in %s", ttl)
		}
	})
}

func TestRacingRepeatsCountOnceAndNeverPassTheLimit(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		nodes := []*Node{f.Node(), f.Node(), f.Node()}
		nodes[0].SignUp("small")
		for name, limit := range map[string]int64{"chars": 100, "seats": 3} {
			answers := make([][6]string, limit+20)
			var callers sync.WaitGroup
			for caller := range 6 {
				callers.Go(func() {
					for i := range answers {
						answers[i][caller] = Says(nodes[caller%3].Consume(t.Context(), Ask(name, 1, fmt.Sprint(name, i))))
					}
				})
			}
			callers.Wait()
			granted := int64(0)
			for i, all := range answers {
				first := all[0]
				Equal(t, fmt.Sprint("answers to key ", i), all, [6]string{first, first, first, first, first, first})
				if first[:2] == "ok" {
					granted++
				}
			}
			for _, n := range nodes {
				n.Quota(name)
			}
			Equal(t, "granted and used", [2]int64{granted, nodes[0].Quota(name).Used}, [2]int64{limit, limit})
		}
	})
}

// A brokenStore fails to confirm receipts, before or after it has written them.
type brokenStore struct {
	meter.Store
	broken  atomic.Bool
	applies bool
}

func (s *brokenStore) Put(ctx context.Context, docs ...rollup.Document) error {
	if docs[0].Kind != meter.ReceiptKind || !s.broken.Load() {
		return s.Store.Put(ctx, docs...)
	}
	if s.applies {
		_ = s.Store.Put(ctx, docs...) // its outcome is what gets lost
	}
	return errors.New("no answer")
}

func TestAConsumeCutShortCountsOnce(t *testing.T) {
	for _, applied := range []bool{false, true} {
		for _, dies := range []bool{false, true} {
			for _, retried := range []bool{false, true} {
				t.Run(fmt.Sprint("applied ", applied, " dies ", dies, " retried ", retried), func(t *testing.T) {
					t.Parallel()
					f, ctx := NewFleet(t, "redis"), t.Context()
					store := &brokenStore{Store: f.Store, applies: applied}
					first, other := f.Start(t.TempDir(), store, 0), f.Start(t.TempDir(), f.Store, time.Millisecond)
					key := first.SignUp("small")
					store.broken.Store(true)
					Equal(t, "the answer", Says(first.Consume(ctx, Ask("calls", 7, "job"))), "no answer")
					if retried {
						Equal(t, "the retry", Says(other.Consume(ctx, Ask("calls", 7, "job"))), "ok 193 0")
					}

					if dies {
						first.Crash()
						f.Start(first.Dir, f.Store, 0).Crash()
						first = f.Start(first.Dir, f.Store, 0) // a second replay changes nothing
					}
					store.broken.Store(false)
					first.Stop()
					first.Crash()
					Equal(t, "a late retry", Says(other.Consume(ctx, Ask("calls", 7, "job"))), "ok 193 0")
					Equal(t, "served afterwards", other.ServeAll(key), 193)
					other.Crash()
					Equal(t, "units in the journals", sumJournal(first)+sumJournal(other), 200)
				})
			}
		}
	}
}

func TestAGaugeGoesBothWaysAndSurvivesADowngrade(t *testing.T) {
	EachStore(t, func(t *testing.T, f *Fleet) {
		n, ctx := f.Node(), t.Context()
		n.SignUp("large")
		Equal(t, "consumed", Says(n.Consume(ctx, Ask("seats", 5, ""))), "ok 15 0")
		n.Move("small")
		Equal(t, "banners", Must(n.Status(ctx, "acme"))(t).Banners, []meter.Banner{
			{Code: "over_quota", Severity: "red", Meter: "seats", Shortfall: 2, Message: "5 seats are in use, 2 more than the plan allows."},
		})
		Equal(t, "verdicts", []string{
			Says(n.Consume(ctx, Ask("seats", 1, ""))), Says(n.Release(ctx, Ask("seats", 6, ""))),
			Says(n.Release(ctx, Ask("seats", 3, "left"))), Says(n.Release(ctx, Ask("seats", 3, "left"))),
			Says(n.Check(ctx, Ask("seats", 1, ""))), Says(n.Check(ctx, Ask("seats", 2, ""))), Says(n.SetGauge(ctx, Operator, "acme", "seats", 9)),
		}, []string{
			"limit_reached 0 0", "quantity: the gauge is at 5, and must stay from 0 to 1000000000000000",
			"ok 1 0", "ok 1 0", "ok 1 0", "limit_reached 1 0", "ok 0 0",
		})
		f.Clock.Advance(400 * Day)
		Equal(t, "used", n.Quota("seats").Used, 9)
		n.Move("nothing")
		Equal(t, "outside the plan", []string{Says(n.Consume(ctx, Ask("seats", 1, ""))), Says(n.Release(ctx, Ask("seats", 9, "")))},
			[]string{"billing_required 0 0", "ok 0 0"})
	})
}
