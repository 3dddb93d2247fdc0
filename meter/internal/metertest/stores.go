package metertest

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// An UnheardStore counts what is asked of it, and loses every signal.
type UnheardStore struct {
	meter.Store
	Accounts, Claims, Draws atomic.Int64
}

// Get counts the accounts that are read.
func (s *UnheardStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	if len(refs) > 0 && refs[0].Kind == "account" {
		s.Accounts.Add(int64(len(refs)))
	}
	return s.Store.Get(ctx, refs...)
}

// Sync counts claims and draws.
func (s *UnheardStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	s.Claims.Add(int64(len(claims)))
	s.Draws.Add(int64(len(draws)))
	s.Store.Sync(ctx, claims, draws)
}

// Watch says that it listens, and no more.
func (s *UnheardStore) Watch(ctx context.Context, hear func(meter.Signal)) {
	hear(meter.Signal{})
	<-ctx.Done()
}

// An InterruptedStore lets a test act in the middle of a node's work.
type InterruptedStore struct {
	meter.Store
	BeforePut, AfterGet atomic.Pointer[func()] // of an account, once
	InSync, BeforePlans atomic.Pointer[func()] // once
	Claimless           atomic.Bool            // no claim gets through
	Failing             string                 // an org whose claims fail
}

func runOnce(hook *atomic.Pointer[func()]) {
	if run := hook.Swap(nil); run != nil {
		(*run)()
	}
}

// Put runs BeforePut or BeforePlans first.
func (s *InterruptedStore) Put(ctx context.Context, docs ...rollup.Document) error {
	switch docs[0].Kind {
	case "account":
		runOnce(&s.BeforePut)
	case "plans":
		runOnce(&s.BeforePlans)
	}
	return s.Store.Put(ctx, docs...)
}

// Get runs AfterGet last.
func (s *InterruptedStore) Get(ctx context.Context, refs ...meter.Ref) ([]rollup.Document, error) {
	docs, err := s.Store.Get(ctx, refs...)
	if len(refs) > 0 && refs[0].Kind == "account" {
		runOnce(&s.AfterGet)
	}
	return docs, err
}

// Sync fails the claims that it is set to, and then runs InSync.
func (s *InterruptedStore) Sync(ctx context.Context, claims []meter.Claim, draws []meter.Draw) {
	claimless := s.Claimless.Load()
	if !claimless {
		s.Store.Sync(ctx, claims, draws)
	}
	for i := range claims {
		if claimless || claims[i].Counter.Org == s.Failing {
			claims[i].Err = errors.New("this counter is refused")
		}
	}
	runOnce(&s.InSync)
}
