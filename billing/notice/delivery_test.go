package notice_test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/billing/notice"
	"github.com/tollgate-gw/tollgate/meter"
)

func TestAWebhookIsRetriedThenGivenUpAndCanBeRetriedByHand(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		b.answer = func(m notice.Message) int {
			if m.Data.Org == "acme" && m.Data.To == "large" {
				return http.StatusFound // which is not followed
			}
			return 0
		}
		n := b.node()
		for _, org := range []string{"acme", "other"} {
			n.put(org, "small")
			n.put(org, "large")
		}
		n.await("other", "", "delivered/0")
		first := n.await("acme", "", "pending/1")
		Equal(t, "delivery", first.Deliveries[0], notice.Delivery{
			Channel: notice.Webhook, Status: notice.Pending, Failures: 1, NextAt: b.clock.Now().Add(5 * time.Second),
			Attempts: []notice.Attempt{{At: b.clock.Now(), Error: "the webhook answered 302"}},
		})
		b.clock.Advance(5 * time.Second)
		n.await("acme", "", "pending/2")

		// Each change has the log visited at once, and its own notice overtakes.
		for failures := 3; failures <= 10; failures++ {
			b.clock.Advance(day)
			n.put("acme", []string{"small", "free"}[failures%2])
			n.await("acme", "", fmt.Sprint(map[bool]string{false: "pending/", true: "failed/"}[failures == 10], failures))
			Eventually(t, "the later notice is delivered", func() bool {
				all := n.list("acme", "")
				return len(all) == failures-1 && statuses(all[failures-2]) == "delivered/0"
			})
		}

		b.locked(func() { b.answer, b.hooks = nil, nil })
		_, err := n.Retry(t.Context(), "other", first.ID)
		Equal(t, "another org's notice is unknown", errors.Is(err, notice.ErrUnknownNotice), true)
		Must(n.Retry(t.Context(), "acme", first.ID))(t)
		n.told("plan.changed small large")
		Equal(t, "attempts kept", len(n.await("acme", "", "delivered/0").Deliveries[0].Attempts), 10)
	})
}

func TestEachContactsMailFaresByItself(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		b.bounces = map[string]int{"admin@acme.example": 550, "billing@acme.example": 451}
		n := b.node()
		n.put("acme", "small")
		n.contacts("admin", "billing", "owner")
		Must(n.Pause(t.Context(), operator, "acme", b.clock.Now().Add(day)))(t)
		paused := n.await("acme", "", "delivered/0 failed/1 pending/1 delivered/0")
		Contains(t, paused.Deliveries[1].Attempts[0].Error, "550", "not this one")
		b.locked(func() { b.bounces = nil })
		b.clock.Advance(5 * time.Second)
		n.await("acme", "", "delivered/0 failed/1 delivered/1 delivered/0")
		Must(n.Retry(t.Context(), "acme", paused.ID))(t)
		Equal(t, "mail", n.told("org.paused 2027-02-11"), []string{"owner: acme is paused", "billing: acme is paused", "admin: acme is paused"})
	})
}

func TestASilentMailServerHoldsUpNoWebhook(t *testing.T) {
	t.Parallel()
	b := newBusiness(t, "sqlite")
	silent := Must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer silent.Close()
	b.mail.URL = "smtp://tollgate@" + silent.Addr().String()
	n := b.node()
	n.put("acme", "small")
	n.contacts("owner")
	n.put("acme", "large")
	conn := Must(silent.Accept())(t)
	n.await("acme", "", "delivered/0 pending/0")
	Check(t, conn.Close())
	n.await("acme", "", "delivered/0 pending/1")
}

func TestMailIsNotSentInTheClearUnasked(t *testing.T) {
	t.Parallel()
	b := newBusiness(t, "sqlite")
	b.mail.URL = b.mail.URL[:len(b.mail.URL)-len("?tls=off")]
	n := b.node()
	n.put("acme", "small")
	n.contacts("owner")
	n.put("acme", "large")
	Contains(t, n.await("acme", "", "delivered/0 pending/1").Deliveries[1].Attempts[0].Error, "STARTTLS")
}

func (n *node) release(name string, id int) error {
	return n.Released(n.t.Context(), meter.HeldItem{ID: fmt.Sprint(id), Org: "acme", Meter: name, Quantity: 1})
}

// releases waits for so many more, and gives the ids of their items.
func (b *business) releases(count int) (ids []string) {
	Eventually(b.t, fmt.Sprint(count, " releases have come"), func() bool {
		b.locked(func() {
			for _, m := range b.hooks {
				ids = append(ids, m.Data.Item.ID)
			}
			b.hooks = nil
		})
		return len(ids) >= count
	})
	return ids
}

func TestReleasesSurviveACrashKeepTheirOrderAndAreNeverGivenUp(t *testing.T) {
	eachStore(t, func(t *testing.T, b *business) {
		b.answer = func(m notice.Message) int {
			if m.Data.Item.ID == "1" {
				return http.StatusGone
			}
			return 0
		}
		crashed := b.idleNode()
		crashed.put("acme", "small")
		for _, id := range []int{1, 2, 2, 3, 1} {
			Check(t, crashed.release("calls", id))
		}
		Check(t, crashed.release("runs", 4))

		one, two := b.node(), b.node()
		b.clock.Advance(2 * time.Minute)
		Equal(t, "of the other meter", b.releases(1), []string{"4"})
		two.stop()
		for failures := 1; failures <= 11; failures++ {
			next := one.await("acme", "calls", fmt.Sprint("pending/", failures)).Deliveries[0].NextAt
			Equal(t, "it waits five minutes at most", next.Sub(b.clock.Now()) <= 5*time.Minute, true)
			if failures == 11 {
				b.locked(func() { b.answer = nil })
			}
			b.clock.Advance(5 * time.Minute)
			Check(t, one.release("calls", 3)) // a repeat, which has the log visited at once
		}
		Equal(t, "releases", b.releases(3), []string{"1", "2", "3"})
		Equal(t, "in the log", len(one.list("acme", "calls")), 3)
		Equal(t, "among the other notices", len(one.list("acme", "")), 0)
	})
}

func TestALogKeepsItsNewestAndTwoNodesKeepItsOrder(t *testing.T) {
	t.Parallel()
	b := newBusiness(t, "redis")
	nodes := []*node{b.node(), b.node()}
	nodes[0].put("acme", "small")
	var want []string
	for id := range 1150 {
		Check(t, nodes[id%2].release("calls", id))
		want = append(want, fmt.Sprint(id))
	}
	Equal(t, "releases", b.releases(len(want)), want)
	Eventually(t, "the log is cut", func() bool { return len(nodes[0].list("acme", "calls")) == 1000 })
	Equal(t, "the oldest kept", nodes[0].list("acme", "calls")[0].Data.Item.ID, "150")
}

func TestUndeliveredReleasesAreBounded(t *testing.T) {
	t.Parallel()
	n := newBusiness(t, "redis").idleNode()
	last := meter.Versioned[int64]{Ref: meter.Ref{Scope: "acme", Kind: "notice_mark", ID: "last:calls"}, Value: 9_999}
	Check(t, n.store.Put(t.Context(), last.Next()))
	Check(t, n.release("calls", 1))
	Fails(t, n.release("calls", 2), "10000 releases of calls have not reached the webhook")
	Check(t, n.release("runs", 3))
}
