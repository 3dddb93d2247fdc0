package finance

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/scan"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A PlanChange is an audit entry that changed an org's plan, or began or ended
// its trial.
type PlanChange struct {
	At     time.Time `json:"at"`
	Kind   string    `json:"kind" enum:"start,upgrade,downgrade,move,trial_start,trial_end" doc:"move: to another group, or to or from a plan that the catalog no longer has."`
	From   string    `json:"from"`
	To     string    `json:"to"`
	Actor  string    `json:"actor"`
	Action string    `json:"action"`
	Reason string    `json:"reason"`
}

const (
	fieldPlan  = "plan"
	fieldTrial = "trial_ends_at"

	upgrade    = "upgrade"
	trialStart = "trial_start"
	trialEnd   = "trial_end"
)

// PlanHistory returns all of an org's changes of plan, oldest first. It needs
// no Stripe key.
func PlanHistory(ctx context.Context, engine *meter.Engine, org string) ([]PlanChange, error) {
	if _, err := engine.Account(ctx, org); err != nil {
		return nil, err
	}
	var h history
	for cursor := ""; ; {
		entries, next, err := engine.AuditSince(ctx, org, cursor, scan.PageSize)
		for _, entry := range entries {
			h.add(engine.Catalog(), entry)
		}
		if cursor = next; err != nil || len(entries) < scan.PageSize {
			return h.changes, err
		}
	}
}

// A history is made from an org's audit entries, in order.
type history struct {
	changes     []PlanChange
	plan        string
	trialEndsAt time.Time // of a trial that no entry has ended
}

func (h *history) add(cat *catalog.Catalog, entry meter.AuditEntry) {
	c := PlanChange{At: entry.At, From: h.plan, To: h.plan, Actor: entry.Actor, Action: entry.Action, Reason: entry.Reason}
	if d, changed := difference(entry, fieldPlan); changed {
		c.From, c.To = nameOf(cat, d.From), nameOf(cat, d.To)
		c.Kind, h.plan = direction(cat, c.From, c.To), c.To
	}
	if d, changed := difference(entry, fieldTrial); changed {
		h.trialEndsAt, _ = time.Parse(time.RFC3339, d.To) // the zero time once it is cleared
		if d.From == "" {
			c.Kind = trialStart
		} else if d.To == "" {
			c.Kind = trialEnd
		}
	}
	if c.Kind != "" {
		h.changes = append(h.changes, c)
	}
}

func difference(entry meter.AuditEntry, field string) (meter.Difference, bool) {
	if i := slices.IndexFunc(entry.Diff, func(d meter.Difference) bool { return d.Field == field }); i >= 0 {
		return entry.Diff[i], true
	}
	return meter.Difference{}, false
}

// nameOf reads an old name as the plan that it now is.
func nameOf(cat *catalog.Catalog, name string) string {
	if plan := cat.Plan(name); plan != nil {
		return plan.Name
	}
	return name
}

func direction(cat *catalog.Catalog, from, to string) string {
	switch a, b := cat.Plan(from), cat.Plan(to); {
	case from == to:
		return ""
	case from == "":
		return "start"
	case a == nil || b == nil || a.Group != b.Group:
		return "move"
	case slices.Index(cat.Plans, b) > slices.Index(cat.Plans, a):
		return upgrade
	default:
		return "downgrade"
	}
}
