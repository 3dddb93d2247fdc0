package console

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/shopspring/decimal"
	"golang.org/x/sync/errgroup"

	"github.com/tollgate-gw/tollgate/billing"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	accountsPerRead = 500
	surveyWorkers   = 4
	surveyTimeout   = 10 * time.Minute
	// A page waits this long for a new survey, and then shows the last.
	surveyPatience = 300 * time.Millisecond
	// A survey is reused for ten times as long as it took, and at least this long.
	surveyRest = 5 * time.Second
	orgsListed = 8
)

// A survey is what only reading every org's counters can tell.
type survey struct {
	At          time.Time
	Orgs        int64
	States      map[meter.State]int64
	Near        []orgBar // the first few, the fullest first
	NearOrgs    int64
	OverageOrgs int64
	Overage     billing.Money // in the windows that are open, at the catalog's unit prices
	Unpriced    int64         // units of overage that have no such price

	cost decimal.Decimal
}

type orgBar struct {
	Org string
	Bar bar
}

// A surveyor surveys in the background, and only while somebody is looking.
type surveyor struct {
	engine *meter.Engine
	now    func() time.Time

	mu      sync.Mutex
	last    *survey
	err     error
	staleAt time.Time
	running chan struct{} // closed when the survey under way ends
}

// latest is nil until the first survey has ended.
func (s *surveyor) latest() (*survey, error) {
	s.mu.Lock()
	if s.running == nil && !s.now().Before(s.staleAt) {
		s.running = make(chan struct{})
		go s.run()
	}
	running := s.running
	s.mu.Unlock()
	if running != nil {
		select {
		case <-running:
		case <-time.After(surveyPatience):
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last, s.err
}

func (s *surveyor) run() {
	ctx, cancel := context.WithTimeout(context.Background(), surveyTimeout)
	defer cancel()
	began := s.now()
	var found *survey
	err := meter.Guard(nil, func() (err error) {
		found, err = s.read(ctx, began)
		return err
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.running)
	s.last, s.err, s.running = found, err, nil
	s.staleAt = s.now().Add(max(surveyRest, 10*s.now().Sub(began)))
}

func (s *surveyor) read(ctx context.Context, now time.Time) (*survey, error) {
	cat, found := s.engine.Catalog(), &survey{At: now, States: map[meter.State]int64{}}
	var mu sync.Mutex
	for cursor, more := "", true; more; more = cursor != "" {
		accounts, next, err := s.engine.Accounts(ctx, cursor, accountsPerRead)
		if err != nil {
			return nil, err
		}
		var workers errgroup.Group
		workers.SetLimit(surveyWorkers)
		for _, account := range accounts {
			add := func() error {
				status, err := s.engine.Status(ctx, account.Org)
				if s.engine.Documents().ReportUnreadable(err) {
					return nil
				}
				bars := barsOf(status, meter.Entitle(cat, &account, now), now)
				mu.Lock()
				defer mu.Unlock()
				found.add(account.Org, status, bars)
				return err
			}
			workers.Go(func() error { return meter.Guard(nil, add) })
		}
		if err := workers.Wait(); err != nil {
			return nil, err
		}
		cursor = next
	}
	found.Overage = estimate(found.cost, cat.Currency)
	return found, nil
}

func (s *survey) add(org string, status meter.OrgStatus, bars []bar) {
	s.Orgs++
	s.States[status.Status]++
	if slices.ContainsFunc(bars, func(b bar) bool { return b.Overage > 0 }) {
		s.OverageOrgs++
	}
	var near []orgBar
	for _, b := range bars {
		if s.cost = s.cost.Add(b.cost); b.Cost == nil {
			s.Unpriced += b.Overage
		}
		// The banners know, for one, that a gauge that is just full is no cause for alarm.
		if b.Percent >= 80 && slices.ContainsFunc(status.Banners, func(banner meter.Banner) bool { return banner.Meter == b.Meter }) {
			near = append(near, orgBar{org, b})
		}
	}
	if len(near) > 0 {
		s.NearOrgs++
		s.Near = append(s.Near, slices.MinFunc(near, fullestFirst))
		slices.SortFunc(s.Near, fullestFirst)
		s.Near = s.Near[:min(len(s.Near), orgsListed)]
	}
}

func fullestFirst(a, b orgBar) int {
	return cmp.Or(cmp.Compare(b.Bar.TruePercent(), a.Bar.TruePercent()), cmp.Compare(b.Bar.Used, a.Bar.Used), cmp.Compare(a.Org, b.Org))
}
