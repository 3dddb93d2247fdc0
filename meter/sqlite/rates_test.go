package sqlite_test

import (
	"fmt"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

type rated struct {
	t     *testing.T
	clock *Clock
	db    *sqlite.DB
	store *metersqlite.Store
}

func newRated(t *testing.T) *rated {
	t.Parallel()
	return (&rated{t: t, clock: NewClock("2027-02-10T00:00:00Z"), db: openDB(t)}).restart()
}

// restart tells the old store nothing, as after kill -9.
func (r *rated) restart() *rated {
	r.store = Must(metersqlite.NewStore(r.t.Context(), r.db, r.clock.Now))(r.t)
	return r
}

// draw asks for tokens one at a time, under a rate whose burst is its limit.
func (r *rated) draw(org string, limit int64, per time.Duration, times int) (granted int64) {
	for range times {
		draws := []meter.Draw{{Org: org, Interval: per / time.Duration(limit), Burst: limit, Need: 1, Want: 1}}
		r.store.Sync(r.t.Context(), nil, draws)
		Check(r.t, draws[0].Err)
		granted += draws[0].Granted
	}
	return granted
}

func (r *rated) rows() (rows int) {
	Check(r.t, r.db.Reader.QueryRowContext(r.t.Context(), `SELECT count(*) FROM rates`).Scan(&rows))
	return rows
}

func TestASlowRateOutlivesARestart(t *testing.T) {
	for limit, per := range map[int64]time.Duration{5: 24 * time.Hour, 30: time.Minute, 3: 6 * time.Second} {
		t.Run(fmt.Sprint(limit, " per ", per), func(t *testing.T) {
			r := newRated(t)
			Equal(t, "at first", r.draw("acme", limit, per, 2), 2)
			Equal(t, "the rest", r.restart().draw("acme", limit, per, 40), limit-2)
			Equal(t, "once it is spent", r.restart().draw("acme", limit, per, 40), 0)
			r.clock.Advance(per / time.Duration(limit))
			Equal(t, "an interval later", r.restart().draw("acme", limit, per, 40), 1)
			r.clock.Advance(per)
			Equal(t, "another org's", r.draw("globex", limit, per, 1), 1)
			Equal(t, "rows, with the full bucket gone", r.rows(), 1)
		})
	}
}

func TestAFastRateIsNotStored(t *testing.T) {
	r := newRated(t)
	Equal(t, "granted", r.draw("acme", 100, time.Second, 150), 100)
	Equal(t, "rows", r.rows(), 0)
}

func TestACrashForgetsUnderATenthOfASecondOfALargeRate(t *testing.T) {
	r := newRated(t)
	Equal(t, "granted", r.draw("acme", 1000, 10*time.Second, 25), 25)
	Equal(t, "the rest, with every tenth draw stored", r.restart().draw("acme", 1000, 10*time.Second, 1000), 980)
}

func TestAnEarlierRatesDebtDoesNotComeBack(t *testing.T) {
	r := newRated(t)
	r.draw("acme", 5, 24*time.Hour, 5)
	r.draw("acme", 100, time.Second, 1)
	r.clock.Advance(time.Second)
	Equal(t, "back on the slow rate", r.restart().draw("acme", 5, 24*time.Hour, 10), 5)
}

func TestABucketThatLeftMemoryIsReadAgain(t *testing.T) {
	r := newRated(t)
	metersqlite.KeepBuckets(r.store, 2)
	for _, want := range []int64{5, 0} {
		for _, org := range []string{"acme", "globex", "initech"} {
			Equal(t, org, r.draw(org, 5, 24*time.Hour, 6), want)
		}
	}
}
