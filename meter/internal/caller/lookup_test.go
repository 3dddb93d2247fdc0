package caller_test

import (
	"context"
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

// A lookupStore lets a test act before a key is read.
type lookupStore struct {
	meter.Store
	before func()
}

func (s *lookupStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if len(refs) > 0 && refs[0].Kind == "key" {
		s.before()
	}
	return s.Store.Get(ctx, refs...)
}

func TestMadeUpKeysCostTheStoreLittleAndHoldUpNoKnownOne(t *testing.T) {
	t.Parallel()
	f := NewFleet(t, "sqlite")
	var lookups atomic.Int64
	store := &lookupStore{f.Store, func() { lookups.Add(1) }}
	n := f.Start(t.TempDir(), store, time.Second)
	key := n.SignUp("small")
	n.Serve(1, key, "/call")
	madeUp := func(i int) string { return fmt.Sprintf("tg_%0*d", len(key)-3, i) }

	lookups.Store(0)
	for range 100 {
		n.Refused(madeUp(0), "/call", meter.InvalidKey)
		n.Refused(key+"x", "/call", meter.InvalidKey)
	}
	if got := lookups.Swap(0); got > 2 { // a sweep forgets unknown keys
		t.Fatalf("one unknown key was looked up %d times", got)
	}

	release := make(chan struct{})
	store.before = func() {
		lookups.Add(1)
		<-release
	}
	var flood sync.WaitGroup
	defer flood.Wait()
	defer close(release)
	for wave := range 4 {
		for i := range 50 {
			flood.Go(func() { n.Knows(madeUp(1 + 50*wave + i)) })
		}
		Eventually(t, "lookups are waiting", func() bool { return lookups.Load() >= int64(min(wave+1, 2)) })
	}
	n.Serve(100, key, "/call")
	Equal(t, "lookups at once", lookups.Load(), 2)
}
