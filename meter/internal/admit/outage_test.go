package admit_test

import (
	"strings"
	"testing"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	. "github.com/tollgate-gw/tollgate/meter/internal/metertest"
)

func passingFleet(t *testing.T) *Fleet {
	f := NewFleet(t, "redis")
	f.Catalog = Must(catalog.Parse("plans.yaml", []byte(strings.Replace(Plans, "calls: {}", "calls: {outage: pass}", 1))))(t)
	return f
}

// Each node passes what it knew to be left, and no more.
func TestAMeterMayPassWhileRedisIsAway(t *testing.T) {
	f := passingFleet(t)
	link := NewLink(t, f.RedisURL)
	a, b := f.Start(t.TempDir(), OpenRedis(t, link.URL), 0), f.Start(t.TempDir(), OpenRedis(t, link.URL), 0)
	key := a.SignUp("small")
	a.Serve(50, key, "/call")
	a.Quota("calls")
	b.Serve(1, key, "/call")

	link.Cut()
	a.Refused(key, "/both", meter.Unavailable) // its other meter does not pass
	Equal(t, "passed by one", a.ServeAll(key), 150)
	Equal(t, "passed by the other", b.ServeAll(key), 149)
	a.Refused(key, "/call", meter.QuotaExceeded)

	link.Mend()
	observer := f.Node()
	Eventually(t, "the counter catches up", func() bool { return observer.Quota("calls").Used == 350 })
	observer.Refused(key, "/call", meter.QuotaExceeded)
}

func TestAPassingMeterIsExactOnceRedisIsBack(t *testing.T) {
	f := passingFleet(t)
	link := NewLink(t, f.RedisURL)
	dir := t.TempDir()
	a := f.Start(dir, OpenRedis(t, link.URL), 0)
	key := a.SignUp("small")
	a.Serve(1, key, "/call")
	link.Cut()
	a.Serve(120, key, "/call")
	a.Crash()
	link.Mend()

	a, b := f.Start(dir, f.Store, 0), f.Node()
	Eventually(t, "the journal brings the counter up", func() bool { return b.Quota("calls").Used == 121 })
	a.Serve(10, key, "/call")
	Equal(t, "the rest", b.ServeAll(key), 69)
}
