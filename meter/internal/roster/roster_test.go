package roster_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/metertest"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
	"github.com/tollgate-gw/tollgate/meter/redis"
	"github.com/tollgate-gw/tollgate/rollup"
)

func TestMain(m *testing.M) { os.Exit(Main(m)) }

func nodes(n *metertest.Node) []meter.Node { return Must(n.Nodes(n.T.Context()))(n.T) }

func TestASilentNodesCreditsAreStrandedUntilItStartsAgain(t *testing.T) {
	t.Parallel()
	metertest.EachStore(t, func(t *testing.T, f *metertest.Fleet) {
		dead, live := f.Node(), f.Node()
		key := live.SignUp("trial")
		Must(live.AddGrant(t.Context(), meter.Origin{Actor: "support", Reason: "goodwill"}, "acme", meter.NewGrant{Credits: map[string]int64{"calls": 100}}))(t)
		Eventually(t, "both know of the grant", func() bool {
			return metertest.Says(dead.Check(t.Context(), metertest.Ask("calls", 50, "")))[:2] == "ok"
		})
		for range 5 {
			dead.Admitted(key, "/call")
		}
		Equal(t, "stranded by a live node", live.Quota("calls").Stranded, 0)
		dead.Crash()
		Eventually(t, "units are stranded", func() bool { return live.Quota("calls").Stranded > 0 })
		q := live.Quota("calls")
		Equal(t, "the requests in flight are among them", q.Stranded >= 5, true)
		Equal(t, "remaining, and credits", [2]int64{*q.Remaining, q.Credits}, [2]int64{103 - q.Stranded, 103 - q.Stranded})

		f.Start(dead.Dir, f.Store, time.Second).Stop()
		q = live.Quota("calls")
		Equal(t, "remaining, and stranded", [2]int64{*q.Remaining, q.Stranded}, [2]int64{103, 0})
		Equal(t, "nodes", len(nodes(live)), 1)
	})
}

func TestTheCatalogsHashFollowsWhatItMeans(t *testing.T) {
	t.Parallel()
	n := metertest.NewFleet(t, "sqlite").Node()
	hashOf := func(cat *catalog.Catalog) string {
		Check(t, n.SetCatalog(t.Context(), cat))
		return nodes(n)[0].Catalog
	}
	parse := func(text string) *catalog.Catalog { return Must(catalog.Parse("plans.yaml", []byte(text)))(t) }
	first := hashOf(parse(metertest.Plans))
	Equal(t, "with a comment", hashOf(parse(metertest.Plans+"# more\n")), first)
	for old, other := range map[string]string{"limit: 200,": "limit: 201,", "per: day": "per: week", "burst: 5}": "burst: 6}", ":1\"": ":2\"", "/five": "/six"} {
		Equal(t, "the same with "+other, hashOf(parse(strings.Replace(metertest.Plans, old, other, 1))) == first, false)
	}
	examples := Must(filepath.Glob("../../../deploy/examples/*.yaml"))(t)
	Equal(t, "there are examples", len(examples) > 0, true)
	for _, path := range examples {
		Equal(t, path+"'s length", len(hashOf(Must(catalog.Load(path))(t))), 12)
	}
}

// A switchedStore fails all that the list asks while it is off.
type switchedStore struct {
	meter.Store
	off     atomic.Bool
	refused atomic.Int64
}

func (s *switchedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if s.off.Load() && refs[0].Kind == "node" {
		s.refused.Add(1)
		return nil, errors.New("away")
	}
	return s.Store.Get(ctx, refs...)
}

func TestNeitherAnOutageNorTheClockSilencesANode(t *testing.T) {
	t.Parallel()
	f := metertest.NewFleet(t, "sqlite")
	store := &switchedStore{Store: f.Store}
	a := f.Start(t.TempDir(), store, time.Second)
	f.Start(t.TempDir(), store, time.Second)
	store.off.Store(true)
	f.Clock.Set("2028-02-10T00:00:00Z")
	Eventually(t, "both have missed seven rounds", func() bool { return store.refused.Load() >= 14 })
	store.off.Store(false)
	Eventually(t, "the other is heard", func() bool {
		other := nodes(a)[1]
		Equal(t, "silent", other.Silent, false)
		return other.HeardAt.Year() == 2028
	})
}

func TestAnEmptiedListIsRefilled(t *testing.T) {
	t.Parallel()
	f := metertest.NewFleet(t, "redis")
	a, b := f.Node(), f.Node()
	client, prefix := RedisClient(t, f.RedisURL)
	key := a.SignUp("large")
	b.Admitted(key, "/call")
	Check(t, client.Del(t.Context(), prefix+":{*}:docs:node", prefix+":{*}:ids:node").Err())
	Eventually(t, "the other is listed once, and live", func() bool {
		stranded, all := a.Quota("calls").Stranded, nodes(a)
		return stranded == 0 && len(all) == 2 && !all[1].Silent && all[1].Format == roster.Format
	})
}

func TestOnlyNodesWhoseFormatsSuitEachOtherShareAStore(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		format, oldest int
		running        bool
		refusal        string
	}{
		{roster.Format + 1, roster.Format, true, ""},
		{roster.Format + 2, roster.Format + 1, true, "cannot count with this build's"},
		{roster.OldestFormat - 1, 1, true, "stop that node first"},
		{roster.OldestFormat - 1, 1, false, ""},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			f := metertest.NewFleet(t, "redis")
			other := rollup.Document{Kind: "node", ID: "node_other", Version: 1, Body: fmt.Sprintf(`{"host": "h7", "format": %d, "oldest_format": %d}`, c.format, c.oldest)}
			Check(t, f.Store.Put(t.Context(), other))
			go func() {
				for c.running && meter.Pause(t.Context(), 200*time.Millisecond) == nil {
					other.Version++
					_ = f.Store.Put(t.Context(), other) // it fails once the test is over
				}
			}()
			_, inspected := redis.Inspect(t.Context(), f.RedisURL)
			_, joined := meter.Join(t.Context(), meter.MemberConfig{Store: f.Store, Now: f.Clock.Now})
			for _, err := range []error{inspected, joined} {
				if c.refusal == "" {
					Check(t, err)
				} else {
					Fails(t, err, "node_other on h7", c.refusal)
				}
			}
		})
	}
}

// The copy is of the run that was killed, so only the steps of that run give it away.
func TestACopyFromEarlyInAKilledRunIsRefused(t *testing.T) {
	t.Parallel()
	f := metertest.NewFleet(t, "sqlite")
	kept := make(chan []byte, 16)
	join := func(place string, identity []byte) (*roster.Roster, error) {
		return roster.Join(t.Context(), roster.Config{Store: f.Store, Now: f.Clock.Now, Directory: &roster.Directory{
			Place: place, Identity: identity, Keep: func(identity []byte) error { kept <- identity; return nil },
		}})
	}
	original := Must(join("here", nil))(t)
	early := <-kept
	original.Begin(t.Context(), nil, func() (*catalog.Catalog, int) { return f.Catalog, 1 })
	running, kill := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- original.Run(running) }()
	Eventually(t, "the store has heard of a step", func() bool {
		return strings.Contains(Must(f.Store.Get(t.Context(), meter.Ref{Kind: "node", ID: original.ID()}))(t)[0].Body, `"step":2`)
	})
	kill()
	Check(t, <-ended)
	_, err := join("here", early)
	Fails(t, err, "has run on since")
	restarted := Must(join("here", <-kept))(t)
	Equal(t, "unsettled holders", Must(restarted.Nodes(t.Context()))(t)[0].EarlierHolders, []string{original.Holder()})
}
