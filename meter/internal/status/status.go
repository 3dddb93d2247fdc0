// Package status sets an org's entitlements beside what it has used.
package status

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/holding"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/roster"
)

// An OrgStatus is an org's entitlements beside what it has used.
type OrgStatus struct {
	Plan     string                         `json:"plan"`
	Status   account.State                  `json:"status" enum:"active,trial,grace,paused,read_only,deletion_due,inactive"`
	Access   string                         `json:"access" enum:"full,read_only"`
	CancelAt *time.Time                     `json:"cancel_at"`
	Modules  map[string]account.ModuleState `json:"modules"`
	Quotas   []QuotaStatus                  `json:"quotas"`
	Banners  []account.Banner               `json:"banners" doc:"The most pressing first."`

	UnlockedBy map[string]string          `json:"unlocked_by,omitempty" doc:"For each locked module, the first plan on offer that has it."`
	AddOns     map[string]int64           `json:"add_ons,omitempty" doc:"The quantities that have effect on this plan."`
	Values     map[string]json.RawMessage `json:"values,omitempty" doc:"The plan's plain values: numbers, booleans and strings."`
}

// A QuotaStatus is one quota and how much of it is used.
type QuotaStatus struct {
	Meter     string       `json:"meter"`
	Per       catalog.Per  `json:"per,omitempty"`
	Limit     *int64       `json:"limit" doc:"Null when unlimited."`
	Used      int64        `json:"used"`
	Remaining *int64       `json:"remaining" doc:"Included units and credits left, without the stranded ones. Null when unlimited."`
	Stranded  int64        `json:"stranded,omitempty" doc:"Units and credits in the leases of silent nodes. They come back when those start again or are retired."`
	Credits   int64        `json:"credits,omitempty" doc:"The part of remaining that is in grants. What is spent of them is not in used."`
	Held      int64        `json:"held,omitempty" doc:"How many items wait for room."`
	Overage   int64        `json:"overage" doc:"The part of used that is billed."`
	OverCap   int64        `json:"over_cap,omitempty" doc:"The part of used that came past a cap, and is not billed."`
	ResetsAt  *time.Time   `json:"resets_at" doc:"In a rolling window, when the next unit leaves it."`
	Percent   int64        `json:"percent" doc:"How much of the limit is used, from 0 to 100, rounded down."`
	Level     string       `json:"level" enum:"green,yellow,orange,red" doc:"From 0%, 50%, 80% and 100% of the limit."`
	Bundled   holding.Pool `json:"bundled,omitzero" doc:"A gauge's units in the bundles of bound slots. The other figures are the org's own pool, and leave them out."`
}

// A Reader has all that a status is read from.
type Reader struct {
	Accounts *account.Accounts
	Gauges   *holding.Gauges
	// Flush has this node settle with the store.
	Flush   func(ctx context.Context, orgs ...string) error
	Counts  func(context.Context, []counter.Counter) ([]counter.Reading, error)
	Waiting func(ctx context.Context, org, meter string) (heldItems int64, err error)
	Roster  *roster.Roster
}

// Status reads an org's state from the store. It includes all that this node
// has counted, and what other nodes had counted a second ago.
func (r *Reader) Status(ctx context.Context, org string) (OrgStatus, error) {
	current, err := r.Accounts.Get(ctx, org)
	if err != nil {
		return OrgStatus{}, err
	}
	rights := account.Entitle(r.Accounts.Catalog(), &current, r.Accounts.Now())
	status := statusOf(rights)

	var (
		quotas   []account.Quota
		counters []counter.Counter
	)
	for _, meter := range rights.Meters {
		for _, quota := range meter.Quotas {
			if quota.Listed {
				quotas, counters = append(quotas, quota), append(counters, counter.Counter{Org: org, Meter: meter.Meter.Name, Window: account.WindowName(&quota)})
			}
		}
	}
	for i, quota := range quotas {
		for _, lot := range quota.Lots {
			counters = append(counters, counter.Counter{Org: org, Meter: counters[i].Meter, Window: lot.Window})
		}
	}
	readings, err := r.counts(ctx, org, counters)
	if err != nil {
		return OrgStatus{}, err
	}
	stranded, err := r.Roster.Stranded(ctx, readings, func() ([]counter.Reading, error) { return r.Counts(ctx, counters) })
	if err != nil {
		return OrgStatus{}, err
	}
	at := len(quotas) // of the next lot
	for i, quota := range quotas {
		var credits, strandedCredits int64
		for _, lot := range quota.Lots {
			room := readings[at].Count.Room(counter.Bound{Limit: lot.Units})
			credits, strandedCredits, at = credits+room, strandedCredits+min(room, stranded[at]), at+1
		}
		shown := quotaStatus(&quota, counters[i].Meter, readings[i], credits, account.Time(rights))
		shown.setAside(stranded[i], strandedCredits)
		if rights.Catalog.Meter(shown.Meter).Holds { // work still waits after a move to a plan that does not hold
			if shown.Held, err = r.Waiting(ctx, org, shown.Meter); err != nil {
				return OrgStatus{}, err
			}
		}
		status.Quotas = append(status.Quotas, shown)
	}
	levels, overQuota, err := r.Gauges.Levels(ctx, org)
	if err != nil {
		return OrgStatus{}, err
	}
	for _, level := range levels {
		if i := slices.IndexFunc(status.Quotas, func(q QuotaStatus) bool { return q.Meter == level.Meter }); i >= 0 {
			pool := account.Quota{Quota: catalog.Quota{Limit: level.Pool.Limit}}
			status.Quotas[i] = quotaStatus(&pool, level.Meter, counter.Reading{Count: counter.Count{Used: level.Pool.Used}}, 0, account.Time(rights))
			status.Quotas[i].Bundled = level.Bundled
		}
	}
	status.Banners = account.Ranked(slices.Concat(overQuota, quotaBanners(status.Quotas), rights.Banners))
	return status, nil
}

// counts reads an org's counters once this node has settled with the store.
func (r *Reader) counts(ctx context.Context, org string, counters []counter.Counter) ([]counter.Reading, error) {
	if err := r.Flush(ctx, org); err != nil {
		return nil, err
	}
	return r.Counts(ctx, counters)
}

// CreditsUsed reads the counters of some of an org's lots.
func (r *Reader) CreditsUsed(ctx context.Context, org string, lots []account.LotID) ([]int64, error) {
	counters := make([]counter.Counter, len(lots))
	for i, lot := range lots {
		counters[i] = counter.Counter{Org: org, Meter: lot.Meter, Window: lot.Window}
	}
	readings, err := r.counts(ctx, org, counters)
	used := make([]int64, len(readings))
	for i, reading := range readings {
		used[i] = reading.Count.Used
	}
	return used, err
}

func statusOf(e *account.Entitlements) OrgStatus {
	s := OrgStatus{Plan: e.Account.Plan, Status: e.State, Access: "read_only", Modules: map[string]account.ModuleState{}, Quotas: []QuotaStatus{}}
	if e.State.FullAccess() {
		s.Access = "full"
	}
	if !e.Account.CancelAt.IsZero() {
		s.CancelAt = new(e.Account.CancelAt)
	}
	for _, module := range e.Catalog.Modules {
		if s.Modules[module] = e.Module(module); s.Modules[module] != account.ModuleLocked {
			continue
		}
		if plan := account.UnlockedBy(e, module); plan != "" {
			s.UnlockedBy = nilmap.With(s.UnlockedBy, module, plan)
		}
	}
	for _, addOn := range account.AddOnsInForce(e) {
		s.AddOns = nilmap.With(s.AddOns, addOn.Name, addOn.Quantity)
	}
	if e.Plan != nil {
		for name, value := range e.Plan.Values {
			s.Values = nilmap.With(s.Values, name, json.RawMessage(value))
		}
	}
	return s
}

func quotaStatus(q *account.Quota, meter string, reading counter.Reading, credits int64, now time.Time) QuotaStatus {
	count, resets := reading.Count, q.Window.End
	if x := counter.Expiries(reading.Runs); q.Per.Span() > 0 {
		if count.Used -= x.Age(now); len(x) > 0 {
			resets = now.Add(x.Frees(1, now)).UTC()
		}
	}
	s := QuotaStatus{Meter: meter, Per: q.Per, Used: count.Used, Overage: count.Overage, Level: "green"}
	if count.Overage > 0 && len(reading.Runs) > 0 {
		balance := counter.BalanceOf(reading.Runs)
		s.Overage, s.OverCap = balance.Billable, balance.OverCap
	}
	if !resets.IsZero() {
		s.ResetsAt = &resets
	}
	if q.Limit == catalog.Unlimited {
		return s
	}
	remaining := count.Room(counter.Bound{Limit: q.Limit})
	s.Limit, s.Remaining, s.Credits, s.Percent = new(q.Limit), new(remaining+credits), credits, account.PercentUsed(q.Limit, remaining)
	if credits > 0 && q.Limit == 0 {
		s.Percent = 0
	} else if credits > 0 {
		s.Percent = min(s.Percent, 99) // nothing is refused or billed yet
	}
	switch {
	case s.Percent == 100:
		s.Level = "red"
	case s.Percent >= 80:
		s.Level = "orange"
	case s.Percent >= 50:
		s.Level = "yellow"
	}
	return s
}

// setAside takes what silent nodes hold out of what is left. It is not known to be used, so the level stays.
func (s *QuotaStatus) setAside(units, credits int64) {
	if s.Remaining != nil {
		included := max(0, *s.Remaining-s.Credits-units)
		s.Stranded, s.Credits = units+credits, s.Credits-credits
		s.Remaining = new(included + s.Credits)
	}
}

func quotaBanners(quotas []QuotaStatus) (banners []account.Banner) {
	for _, q := range quotas {
		switch {
		case q.Per == "": // a gauge has its own
		case q.Level == "red" && q.Used > 0:
			banners = append(banners, account.Banner{Code: "quota_reached", Meter: q.Meter, Message: "All included " + q.Meter + " are used."})
		case q.Level == "orange":
			banners = append(banners, account.Banner{Code: "quota_near", Meter: q.Meter, Message: "80% of the included " + q.Meter + " are used."})
		}
	}
	return banners
}
