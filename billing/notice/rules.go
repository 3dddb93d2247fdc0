package notice

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

var holdingNotices = map[string]catalog.NoticeType{"holding.lock": catalog.HoldingLocked, "holding.archive": catalog.HoldingArchived}

// followChange raises what one audit entry calls for.
func (r *review) followChange(change *meter.AuditEntry) {
	diff := map[string]meter.Difference{}
	for _, d := range change.Diff {
		diff[d.Field] = d
		if t, ok := holdingNotices[change.Action]; ok {
			if gauge, holding := r.holdingOf(d.Field); holding != "" {
				r.raise(t, Facts{Meter: gauge, Holding: holding}, change.ID, d.Field)
			}
		}
	}
	plan, next := diff["plan"], diff["next_plan"]
	renamed := r.Catalog.Plan(plan.From) != nil && r.Catalog.Plan(plan.From) == r.Catalog.Plan(plan.To)
	_, ofTrial := diff["trial_ends_at"]
	switch {
	case plan.To != "" && !renamed:
		r.raise(catalog.PlanChanged, Facts{From: plan.From, To: plan.To}, change.ID)
	case next.From != "" && next.To == "" && !ofTrial:
		r.raise(catalog.PlanUnscheduled, Facts{To: next.From}, change.ID)
	}
}

// holdingOf splits "holdings.METER.NAME", where both names can have dots.
func (r *review) holdingOf(field string) (gauge, holding string) {
	for _, m := range r.Catalog.Meters { // in order, so the longest is last
		if name, ok := strings.CutPrefix(field, "holdings."+m.Name+"."); ok && m.Kind == catalog.Gauge {
			gauge, holding = m.Name, name
		}
	}
	return gauge, holding
}

// followLifecycle reads the org's banners, so that a notice says what the app
// shows. What is over by the time of the review is not announced.
func (r *review) followLifecycle() {
	a, rules := r.Account, &r.Catalog.Notices
	if !a.PastDueSince.IsZero() && r.reached(a.PastDueSince) {
		r.stand(catalog.PaymentFailed, Facts{At: a.PastDueSince.Add(r.Catalog.Lifecycle.PaymentGrace)}, a.PastDueSince)
	}
	for _, b := range r.Banners {
		var at time.Time
		if b.At != nil {
			at = *b.At
			r.reached(at)
		}
		switch b.Code {
		case "trial":
			if r.reached(at.Add(-rules.TrialWarning)) {
				r.stand(catalog.TrialEnding, Facts{At: at, To: a.NextPlan}, at)
			}
		case "plan_changing":
			r.stand(catalog.PlanScheduled, Facts{From: a.Plan, To: a.NextPlan, At: at}, at)
		case "subscription_ending":
			r.stand(catalog.SubscriptionEnding, Facts{At: a.CancelAt}, a.CancelAt)
		case "paused":
			r.stand(catalog.OrgPaused, Facts{At: at}, at)
		case "trial_ended":
			r.stand(catalog.OrgLapsed, Facts{Reason: b.Code}, a.TrialEndsAt)
		case "payment_overdue":
			r.stand(catalog.OrgLapsed, Facts{Reason: b.Code}, a.PastDueSince)
		case "subscription_ended":
			r.stand(catalog.OrgLapsed, Facts{Reason: b.Code, At: at}, a.CancelAt)
			if !at.IsZero() && r.reached(at.Add(-rules.DeletionWarning)) {
				r.stand(catalog.DeletionAhead, Facts{At: at}, at)
			}
		case "deletion_due":
			r.stand(catalog.DeletionDue, Facts{}, a.CancelAt)
		}
	}
	if was := r.before.State; r.State.FullAccess() && slices.Contains([]meter.State{meter.Paused, meter.ReadOnly, meter.DeletionDue}, was) {
		r.raise(catalog.OrgRestored, Facts{}, r.after.Audit, string(was))
	}
}

// stand raises a notice for something that holds now, unless it held with the
// same date at the last review. Undone and done again, it is news again.
func (r *review) stand(t catalog.NoticeType, facts Facts, date time.Time) {
	subject, period := string(t)+" "+facts.Reason, date.UTC().Format(time.RFC3339)
	if t == catalog.PlanScheduled {
		period += " " + facts.To
	}
	if r.after.Standing[subject] = period; r.before.Standing[subject] != period {
		r.raise(t, facts, subject, period, r.after.Audit)
	}
}

// followQuotas raises each threshold once in a period, whatever becomes of the
// limit or the count meanwhile.
func (r *review) followQuotas(quotas []meter.QuotaStatus) {
	for subject, until := range r.before.Warned {
		if r.now.Before(until) {
			r.after.Warned[subject] = until
		}
	}
	for _, status := range quotas {
		m := r.Catalog.Meter(status.Meter)
		if m == nil || status.Limit == nil || status.Used == 0 {
			continue
		}
		i := slices.IndexFunc(r.Meters[m.Index].Quotas, func(q meter.Quota) bool { return q.Per == status.Per })
		if i < 0 { // the org has changed since it was read, which calls for another review
			continue
		}
		r.followQuota(m, &r.Meters[m.Index].Quotas[i], &status)
	}
}

func (r *review) followQuota(m *catalog.Meter, q *meter.Quota, status *meter.QuotaStatus) {
	facts := Facts{Meter: m.Name, Per: q.Per, Used: status.Used, Limit: status.Limit, Over: q.Over}
	if status.ResetsAt != nil {
		facts.At = *status.ResetsAt
	}
	if !q.Window.End.IsZero() && !q.Window.End.Equal(facts.At) { // the window ended during the review
		r.next = r.now
		return
	}
	until := r.periodEnd(q)
	for _, t := range r.Catalog.Notices.Thresholds {
		subject := fmt.Sprintf("%s %s %d", m.Name, q.Per, t.Percent)
		warned, known := r.after.Warned[subject]
		// A window that ends at another time is another one: its anchor has moved.
		if known && (q.Window.End.IsZero() || warned.Equal(until)) || !t.Covers(m) || status.Percent < t.Percent {
			continue
		}
		facts.Percent, r.after.Warned[subject] = t.Percent, until
		r.raise(catalog.QuotaThreshold, facts, subject, until.Format(time.RFC3339)).roles = t.Mail
	}
}

// periodEnd is when a warning given now may be given again.
func (r *review) periodEnd(q *meter.Quota) time.Time {
	switch {
	case !q.Window.End.IsZero():
		return q.Window.End
	case q.Per.Span() > 0:
		return r.now.Add(q.Per.Span())
	case q.Per == catalog.Lifetime:
		return time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)
	default: // a gauge
		return catalog.Month.At(r.now, catalog.Cycle{}).End
	}
}
