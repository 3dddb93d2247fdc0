package shadow_test

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/gateway/internal/shadow"
	"github.com/tollgate-gw/tollgate/meter"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// A fleet is a real store that can lose its replies, shared by recorders.
type fleet struct {
	meter.Store
	t            *testing.T
	clock        *Clock
	losesReplies atomic.Bool
	lists        atomic.Int64
}

func newFleet(t *testing.T) *fleet {
	t.Parallel()
	f := &fleet{t: t, clock: NewClock("2027-02-27T23:59:59Z")}
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	f.Store = Must(metersqlite.NewStore(t.Context(), db, f.clock.Now))(t)
	t.Cleanup(func() { Check(t, db.Close()) })
	return f
}

func (f *fleet) Put(ctx context.Context, docs ...rollup.Document) error {
	err := f.Store.Put(ctx, docs...)
	if f.losesReplies.Load() {
		return errors.New("the reply was lost")
	}
	return err
}

func (f *fleet) List(ctx context.Context, q meter.ListQuery) ([]rollup.Document, error) {
	f.lists.Add(1)
	return f.Store.List(ctx, q)
}

func (f *fleet) start() *shadow.Recorder {
	r := shadow.Start(meter.Documents{Store: f, Log: NewLog(f.t).Logger}, f.clock.Now)
	f.t.Cleanup(func() { Check(f.t, r.Close(f.t.Context())) })
	return r
}

// read goes through every page, and gives "day org count" for each row.
func (f *fleet) read(org string, limit int) (rows []string) {
	q := shadow.Query{Org: org, From: Time("2027-01-01T00:00:00Z"), To: Time("2028-01-01T00:00:00Z"), Limit: limit}
	for {
		tallies, next, err := shadow.List(f.t.Context(), f, q)
		Check(f.t, err)
		for _, t := range tallies {
			rows = append(rows, fmt.Sprint(t.Day, " ", t.Org, " ", t.Count))
		}
		if q.Cursor = next; next == "" {
			return rows
		}
	}
}

func TestCountsAddUpAcrossNodesAndRestarts(t *testing.T) {
	f := newFleet(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	for range 2 {
		var nodes sync.WaitGroup
		for range 3 {
			r := f.start()
			nodes.Go(func() {
				var err error
				for range 5 {
					err = errors.Join(err, r.Flush(t.Context()))
					r.Record("acme", "/v1/", meter.RateLimited)
				}
				if err = errors.Join(err, r.Close(ended)); err != nil {
					t.Error(err)
				}
			})
		}
		nodes.Wait()
	}
	Equal(t, "rows", f.read("", 10), []string{"2027-02-27 acme 30"})
}

func TestAWriteRepeatedAfterALostReplyNeverDoubles(t *testing.T) {
	f := newFleet(t)
	r := f.start()
	r.Record("acme", "/v1/", meter.RateLimited)
	f.losesReplies.Store(true)
	Fails(t, r.Flush(t.Context()), "lost")
	r.Record("acme", "/v1/", meter.RateLimited)
	f.clock.Advance(time.Second)
	Fails(t, r.Flush(t.Context()), "lost")
	f.losesReplies.Store(false)
	Check(t, r.Flush(t.Context()))
	Equal(t, "rows", f.read("", 10), []string{"2027-02-27 acme 2"})

	f.clock.Advance(-time.Second)
	r.Record("acme", "/v1/", meter.RateLimited)
	Check(t, r.Flush(t.Context()))
	Equal(t, "after the clock went back", f.read("", 10), []string{"2027-02-27 acme 3"})
}

func TestCountsAreStoredWithoutBeingAskedFor(t *testing.T) {
	f := newFleet(t)
	f.start().Record("", "/v1/", meter.InvalidKey)
	Eventually(t, "the row is stored", func() bool { return len(f.read("", 10)) == 1 })
}

func TestAFloodOfOrgsSharesOneRowUntilTheNextDay(t *testing.T) {
	f := newFleet(t)
	r := f.start()
	for i := range shadow.MaxOrgRows + 500 {
		r.Record(fmt.Sprint("org", i), "/v1/", meter.QuotaExceeded)
	}
	r.Record("org0", "/v1/", meter.QuotaExceeded)
	f.clock.Advance(time.Second)
	Eventually(t, "all is stored", func() bool { return r.Flush(t.Context()) == nil })
	r.Record("late", "/v1/", meter.QuotaExceeded)
	Check(t, r.Flush(t.Context()))

	Equal(t, "the others", f.read(shadow.OtherOrgs, 10), []string{"2027-02-27 * 500"})
	Equal(t, "one that had a row", f.read("org0", 10), []string{"2027-02-27 org0 2"})
	Equal(t, "the next day", f.read("late", 10), []string{"2027-02-28 late 1"})
}

func TestOneOrgsRowsAreFoundWithoutReadingTheOthers(t *testing.T) {
	f := newFleet(t)
	r := f.start()
	for range 2 {
		for i := range 100 {
			r.Record(fmt.Sprint("org", i), "/v1/", meter.QuotaExceeded)
		}
		f.clock.Advance(time.Second)
	}
	Check(t, r.Flush(t.Context()))
	Equal(t, "rows", f.read("org5", 1), []string{"2027-02-27 org5 1", "2027-02-28 org5 1"})
	Equal(t, "a few reads", f.lists.Load() <= 10, true)
	Equal(t, "all rows", len(f.read("", 7)), 200)
}
