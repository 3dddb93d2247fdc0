package meter_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

func passingFleet(t *testing.T) *fleet {
	f := newFleet(t, "redis")
	f.catalog = Must(catalog.Parse("plans.yaml", []byte(strings.Replace(plans, "calls: {}", "calls: {outage: pass}", 1))))(t)
	return f
}

// Each node passes what it knew to be left, and no more.
func TestAMeterMayPassWhileRedisIsAway(t *testing.T) {
	f := passingFleet(t)
	link := NewLink(t, f.redisURL)
	a, b := f.start(t.TempDir(), openRedis(t, link.URL), 0), f.start(t.TempDir(), openRedis(t, link.URL), 0)
	key := a.signUp("small")
	a.serve(50, key, "/call")
	a.quota("calls")
	b.serve(1, key, "/call")

	link.Cut()
	a.refused(key, "/both", meter.Unavailable) // its other meter does not pass
	Equal(t, "passed by one", a.serveAll(key), 150)
	Equal(t, "passed by the other", b.serveAll(key), 149)
	a.refused(key, "/call", meter.QuotaExceeded)

	link.Mend()
	witness := f.node()
	Eventually(t, "the counter catches up", func() bool { return witness.quota("calls").Used == 350 })
	witness.refused(key, "/call", meter.QuotaExceeded)
}

func TestAPassingMeterIsExactOnceRedisIsBack(t *testing.T) {
	f := passingFleet(t)
	link := NewLink(t, f.redisURL)
	dir := t.TempDir()
	a := f.start(dir, openRedis(t, link.URL), 0)
	key := a.signUp("small")
	a.serve(1, key, "/call")
	link.Cut()
	a.serve(120, key, "/call")
	a.crash()
	link.Mend()

	a, b := f.start(dir, f.store, 0), f.node()
	Eventually(t, "the journal brings the counter up", func() bool { return b.quota("calls").Used == 121 })
	a.serve(10, key, "/call")
	Equal(t, "the rest", b.serveAll(key), 69)
}
