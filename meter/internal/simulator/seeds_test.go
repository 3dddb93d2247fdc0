package simulator

import (
	"flag"
	"reflect"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var (
	seeds     = flag.Uint64("seeds", 500, "how many stories to run")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first")
)

func parseCatalog(t *testing.T) *catalog.Catalog {
	cat, err := catalog.Parse("stories.yaml", Catalog())
	if err != nil {
		t.Fatal(err)
	}
	return cat
}

func simulate(seed uint64, cat *catalog.Catalog, trace bool) error {
	story := Tell(seed)
	return Run(story, NewWorld(story, cat), trace)
}

// A seed that fails is run again to tell its story, which also shows that it replays.
func TestStoriesKeepThePromises(t *testing.T) {
	var (
		cat     = parseCatalog(t)
		next    atomic.Uint64
		failed  sync.Once
		workers sync.WaitGroup
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1); i <= *seeds && !t.Failed(); i = next.Add(1) {
				seed := *firstSeed + i - 1
				if err := simulate(seed, cat, false); err != nil {
					failed.Do(func() {
						t.Errorf("%v\nagain, step by step:\n%v\nto run it alone: make simulate-counts SEED=%d SEEDS=1", err, simulate(seed, cat, true), seed)
					})
				}
			}
		})
	}
	workers.Wait()
}

// These lie far past the seeds that CI runs. They mean the same only while Tell draws the same stories.
func TestStoriesThatFewSeedsTell(t *testing.T) {
	cat := parseCatalog(t)
	for seed, story := range map[uint64]string{
		20141: "the journal does not take a lease's end, and the store is then rebuilt",
		21356: "ingested usage fills a cap under terms that the node has not claimed under",
		23316: "a request passes by a lot that the ledger has freed",
	} {
		if err := simulate(seed, cat, true); err != nil {
			t.Errorf("%s: %v", story, err)
		}
	}
}

func TestASeedGivesTheSameRunEveryTime(t *testing.T) {
	cat := parseCatalog(t)
	for seed := range uint64(40) {
		var ends [2]*World
		for i := range ends {
			story := Tell(seed)
			ends[i] = NewWorld(story, cat)
			if err := Run(story, ends[i], false); err != nil {
				t.Fatal(err)
			}
		}
		if a, b := ends[0], ends[1]; a.steady != b.steady || a.random.Uint64() != b.random.Uint64() || !reflect.DeepEqual(a.store.counters, b.store.counters) {
			t.Errorf("two runs of seed %d end differently", seed)
		}
	}
}
