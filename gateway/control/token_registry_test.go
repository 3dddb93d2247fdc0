package control

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/tollgate-gw/tollgate/bench/testbed"
	"github.com/tollgate-gw/tollgate/meter"
	metersqlite "github.com/tollgate-gw/tollgate/meter/sqlite"
	"github.com/tollgate-gw/tollgate/rollup"
	"github.com/tollgate-gw/tollgate/rollup/sqlite"
)

// A watchedStore is a real store that counts its reads and can be taken away.
type watchedStore struct {
	meter.Store
	reads atomic.Int64
	away  atomic.Bool
}

func (s *watchedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if s.reads.Add(1); s.away.Load() {
		return nil, errors.New("the store is away")
	}
	return s.Store.Get(ctx, refs...)
}

// twoNodes share a store and a clock.
type twoNodes struct {
	t           *testing.T
	clock       *Clock
	store       *watchedStore
	here, there *tokenRegistry
}

func newTwoNodes(t *testing.T) *twoNodes {
	t.Parallel()
	clock, log := NewClock("2027-02-27T00:00:00Z"), NewLog(t).Logger
	db := Must(sqlite.OpenDB(t.Context(), filepath.Join(t.TempDir(), "db")))(t)
	journal := Must(rollup.OpenJournal(rollup.JournalConfig{Dir: t.TempDir(), SegmentSize: 1 << 20, Log: log}))(t)
	t.Cleanup(func() { Check(t, errors.Join(journal.Close(), db.Close())) })
	store := &watchedStore{Store: Must(metersqlite.NewStore(t.Context(), db, clock.Now))(t)}
	documents := meter.Documents{Store: store, Journal: journal, Log: log}
	return &twoNodes{t, clock, store, &tokenRegistry{documents: documents, now: clock.Now}, &tokenRegistry{documents: documents, now: clock.Now}}
}

func (n *twoNodes) create() (id, secret string) {
	made, secret, err := n.here.create(n.t.Context(), meter.Origin{}, "ana", scopeApp, time.Time{})
	Check(n.t, err)
	return made.ID, secret
}

// status is what a node would answer to a token: 200 if it knows the holder.
func (n *twoNodes) status(node *tokenRegistry, secret string) int {
	r := httptest.NewRequestWithContext(n.t.Context(), "GET", "/v1/orgs", nil)
	r.Header.Set("Authorization", "Bearer "+secret)
	s := &server{tokens: node, adminHash: sha256.Sum256([]byte("the-admin-token"))}
	if _, refusal := s.identify(r); refusal != nil {
		return refusal.Status
	}
	return 200
}

func TestARevokedTokenStopsAtOnceHereAndWithinASecondEverywhere(t *testing.T) {
	n := newTwoNodes(t)
	id, secret := n.create()
	Equal(t, "before", []int{n.status(n.here, secret), n.status(n.there, secret)}, []int{200, 200})
	Check(t, n.here.revoke(t.Context(), meter.Origin{}, id))
	Equal(t, "here", n.status(n.here, secret), 401)
	n.clock.Advance(time.Second)
	Equal(t, "there", n.status(n.there, secret), 401)
}

func TestCheckingTokensCostsOneReadASecond(t *testing.T) {
	n := newTwoNodes(t)
	_, secret := n.create()
	for _, away := range []bool{false, true} {
		n.store.away.Store(away)
		n.store.reads.Store(0)
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() { n.status(n.here, secret) })
			callers.Go(func() { n.status(n.here, randomID(tokenPrefix)) })
		}
		callers.Wait()
		Equal(t, "reads", n.store.reads.Load(), 1)
		n.clock.Advance(time.Second)
	}
}

func TestOnlyTheAdminTokenWorksWithTheStoreAway(t *testing.T) {
	n := newTwoNodes(t)
	_, secret := n.create()
	Equal(t, "before", n.status(n.here, secret), 200)
	n.store.away.Store(true)
	n.clock.Advance(time.Second)
	Equal(t, "a control token", n.status(n.here, secret), 503)
	Equal(t, "the admin token", n.status(n.here, "the-admin-token"), 200)
	n.store.away.Store(false)
	n.clock.Advance(time.Second)
	Equal(t, "after", n.status(n.here, secret), 200)
}

func TestTheStoreNeverHoldsASecret(t *testing.T) {
	n := newTwoNodes(t)
	_, secret := n.create()
	for _, doc := range Must(n.store.Get(t.Context(), tokensRef, meter.Ref{Kind: kindTokenAudit, ID: "000000000001"}))(t) {
		Contains(t, doc.Body, "ana")
		Equal(t, doc.Kind+" holds the secret", strings.Contains(doc.Body, strings.TrimPrefix(secret, tokenPrefix)), false)
	}
}

func TestNodesThatRaceMakeNoMoreTokensThanAllowed(t *testing.T) {
	n := newTwoNodes(t)
	var (
		made  atomic.Int64
		nodes sync.WaitGroup
	)
	for _, node := range []*tokenRegistry{n.here, n.there} {
		nodes.Go(func() {
			for range maxTokens/2 + 5 {
				if _, _, err := node.create(t.Context(), meter.Origin{}, "ci", scopeApp, n.clock.Now().Add(time.Hour)); err == nil {
					made.Add(1)
				} else if !strings.Contains(err.Error(), "revoke one first") {
					t.Error(err)
				}
			}
		})
	}
	nodes.Wait()
	Equal(t, "made", made.Load(), maxTokens)

	n.clock.Advance(time.Hour)
	for range 3 {
		id, _ := n.create()
		Check(t, n.here.revoke(t.Context(), meter.Origin{}, id))
	}
	n.create()
	Equal(t, "the newest dead tokens and the live one", len(Must(n.here.list(t.Context()))(t)), maxTokens+1)
}

func TestACallWithoutAPermissionCannotBeRegistered(t *testing.T) {
	defer func() { Equal(t, "panic", recover(), "GET /v1/open does not say which permission it needs") }()
	register(&server{operations: map[string]operation{}}, operation{pattern: "GET /v1/open"}, func(context.Context, *struct{}) (*struct{}, error) { return nil, nil })
}

func TestOnlyAnOperatorActingForNobodyIsAnOperator(t *testing.T) {
	for _, c := range []struct {
		caller   caller
		operator bool
	}{
		{caller{scope: scopeOperator}, true},
		{caller{scope: scopeOperator, role: "owner"}, false},
		{caller{scope: scopeApp}, false},
		{caller{}, false},
	} {
		ctx := context.WithValue(t.Context(), callerKey{}, c.caller)
		Equal(t, "origin", origin(ctx, "").Operator, c.operator)
		Equal(t, "may operate", mayAlso(ctx, operate), c.operator)
	}
}
