package meter

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// An OrgStatus is an org's entitlements beside what it has used.
type OrgStatus struct {
	Plan     string                 `json:"plan"`
	Status   string                 `json:"status" enum:"active,inactive" doc:"An org with no plan is inactive."`
	Access   string                 `json:"access" enum:"full,read_only"`
	CancelAt *time.Time             `json:"cancel_at"`
	Modules  map[string]ModuleState `json:"modules"`
	Quotas   []QuotaStatus          `json:"quotas"`
	Banners  []Banner               `json:"banners"`
}

// A QuotaStatus is one quota and how much of it is used.
type QuotaStatus struct {
	Meter     string      `json:"meter"`
	Per       catalog.Per `json:"per,omitempty"`
	Limit     *int64      `json:"limit" doc:"Null when unlimited."`
	Used      int64       `json:"used"`
	Remaining *int64      `json:"remaining" doc:"Included units left. Null when unlimited."`
	Overage   int64       `json:"overage" doc:"The part of used that is billed."`
	ResetsAt  *time.Time  `json:"resets_at"`
	Level     string      `json:"level" enum:"green,yellow,orange,red" doc:"From 0%, 50%, 80% and 100% of the limit."`
}

// A Banner is a message for the org's members.
type Banner struct {
	Code     string `json:"code"`
	Severity string `json:"severity" enum:"yellow,red"`
	Meter    string `json:"meter,omitempty"`
	Message  string `json:"message"`
}

// Status reads an org's state from the store. It includes all that this node
// has counted, and what other nodes had counted a second ago.
func (e *Engine) Status(ctx context.Context, org string) (OrgStatus, error) {
	account, err := e.Account(ctx, org)
	if err != nil {
		return OrgStatus{}, err
	}
	if o := e.cache.org(org); o != nil {
		if err := o.flush(ctx); err != nil {
			return OrgStatus{}, err
		}
	}
	rights := Entitle(e.Catalog(), &account, e.now())
	status := OrgStatus{Plan: account.Plan, Status: "active", Access: "full", Modules: map[string]ModuleState{}, Quotas: []QuotaStatus{}}
	if rights.Plan == nil {
		status.Status, status.Access = "inactive", "read_only"
	}
	for _, module := range rights.Catalog.Modules {
		status.Modules[module] = rights.Module(module)
	}

	var (
		quotas   []Quota
		counters []Counter
	)
	for _, meter := range rights.Meters {
		for _, quota := range meter.Quotas {
			if quota.Listed {
				quotas, counters = append(quotas, quota), append(counters, quota.counter(org, meter.Meter.Name))
			}
		}
	}
	counts, err := e.store.Counts(ctx, counters)
	if err != nil {
		return OrgStatus{}, err
	}
	for i, quota := range quotas {
		status.Quotas = append(status.Quotas, quota.status(counters[i].Meter, counts[i]))
	}
	status.Banners = banners(status.Quotas)
	return status, nil
}

func (q *Quota) status(meter string, count Count) QuotaStatus {
	s := QuotaStatus{Meter: meter, Per: q.Per, Used: count.Used, Overage: count.Overage, Level: "green"}
	if !q.Window.End.IsZero() {
		s.ResetsAt = new(q.Window.End)
	}
	if q.Limit == catalog.Unlimited {
		return s
	}
	remaining := count.Room(Bound{Limit: q.Limit})
	s.Limit, s.Remaining = new(q.Limit), &remaining
	switch {
	case remaining == 0:
		s.Level = "red"
	case remaining*5 <= q.Limit:
		s.Level = "orange"
	case remaining*2 <= q.Limit:
		s.Level = "yellow"
	}
	return s
}

// banners puts the most pressing first.
func banners(quotas []QuotaStatus) []Banner {
	reached, near := []Banner{}, []Banner{}
	for _, q := range quotas {
		switch {
		case q.Level == "red" && q.Used > 0:
			reached = append(reached, Banner{"quota_reached", "red", q.Meter, "All included " + q.Meter + " are used."})
		case q.Level == "orange":
			near = append(near, Banner{"quota_near", "yellow", q.Meter, "80% of the included " + q.Meter + " are used."})
		}
	}
	return append(reached, near...)
}
