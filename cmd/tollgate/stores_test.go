package main

import (
	"net/http"
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
)

func (p *process) awaitReadiness(want string) {
	p.t.Helper()
	Eventually(p.t, "/readyz says "+want, func() bool {
		r := ask[struct{ Status, Store, Ledger, Stripe string }](p, "GET /readyz", "")
		return strings.Join([]string{r.Status, r.Store, r.Ledger, r.Stripe}, " ") == want
	})
}

func TestANodeStaysReadyAndNamesWhatIsAway(t *testing.T) {
	d := newDeployment(t, fleet, succeed)
	redis, clickHouse := NewLink(t, d.redis), NewLink(t, d.clickHouse)
	// A probe that waited for the driver would outlast the test's client.
	d.redis, d.clickHouse = redis.URL, clickHouse.URL+"?dial_timeout=1h"
	n := d.serve("--report-every", "50ms")
	key := n.signUp("metered")

	d.stripe.SetDown(true)
	Equal(t, "statuses", n.calls(1001, key), map[int]int{200: 1001})
	n.awaitReadiness("degraded ok ok down")
	d.stripe.SetDown(false)
	n.awaitReadiness("ready ok ok ok")

	redis.Cut()
	n.awaitReadiness("degraded down ok ok")
	redis.Mend()
	clickHouse.Hang(t)
	n.awaitReadiness("degraded ok down ok")
	n.Kill()
}

func TestAFleetOnAGuardedSentinelGroupOutlivesItsPrimary(t *testing.T) {
	t.Parallel()
	group := Must(StartSentinelGroup(RedisSetup{Dir: t.TempDir(), Password: "hunter2", TLS: NewAuthority(t)}))(t)
	t.Cleanup(group.Close)
	d := newDeployment(t, fleet, succeed)
	d.redis = group.URL
	a, b := d.serve("--log-level", "debug"), d.serve()
	a.awaitLog("Redis keeps nothing on disk")
	key := a.signUp("tiny")
	Equal(t, "before", b.calls(4, key), map[int]int{200: 3, 429: 1})

	Check(t, group.Crash())
	Eventually(t, "the plan is changed", func() bool {
		status, _, _ := fetch("PUT", "http://"+a.admin+"/v1/orgs/acme", testToken, `{"plan":"medium"}`)
		return status == http.StatusOK
	})
	Eventually(t, "the other node serves by it", func() bool { return b.call(key) == http.StatusOK })
	b.awaitUsage(4)
	if strings.Contains(a.Output()+b.Output(), "hunter2") {
		t.Fatalf("the password is in a log:\n%s%s", a.Output(), b.Output())
	}
}
