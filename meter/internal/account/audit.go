package account

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// AuditKind is the kind of the documents that hold an [AuditEntry].
const AuditKind = kindAudit

// An Origin says who makes a change, and why.
type Origin struct {
	Actor  string
	Reason string
	// Operator may assign operator-only plans and move an org between groups.
	Operator bool
}

// ByClock is behind the changes that come due by themselves.
var ByClock = Origin{Actor: "clock"}

// An AuditEntry records one change to an account. It is written in the same
// step as the change.
type AuditEntry struct {
	ID     string       `json:"id"`
	At     time.Time    `json:"at"`
	Actor  string       `json:"actor"`
	Action string       `json:"action"`
	Reason string       `json:"reason"`
	Diff   []Difference `json:"diff"`
}

// A Difference is one field before and after a change.
type Difference struct {
	Field string `json:"field"`
	From  string `json:"from"`
	To    string `json:"to"`
}

// Audit returns a page of an org's changes, newest first.
func (as *Accounts) Audit(ctx context.Context, org, cursor string, limit int) (entries []AuditEntry, next string, err error) {
	if _, err := as.Get(ctx, org); err != nil {
		return nil, "", err
	}
	return docstore.Page[AuditEntry](ctx, as.Documents.Store, docstore.ListQuery{Scope: org, Kind: kindAudit, After: cursor, Descending: true, Limit: limit})
}

// AuditSince returns an org's changes after a cursor, oldest first, and the
// cursor that follows them. The empty cursor is the beginning.
func (as *Accounts) AuditSince(ctx context.Context, org, cursor string, limit int) (entries []AuditEntry, next string, err error) {
	docs, err := as.Documents.Store.List(ctx, docstore.ListQuery{Scope: org, Kind: kindAudit, After: cursor, Limit: limit})
	for _, doc := range docs {
		entry, err := docstore.Decode[AuditEntry](doc)
		if err != nil {
			return nil, "", err
		}
		entries, cursor = append(entries, entry.Value), doc.ID
	}
	return entries, cursor, err
}

func auditRef(org string, version int64) docstore.Ref {
	return docstore.Ref{Scope: org, Kind: kindAudit, ID: fmt.Sprintf("%012d", version)}
}

// fields flattens an account to what an audit entry compares. A field that is
// not set is empty.
func (a *Account) fields() map[string]string {
	date := func(t time.Time) string {
		if t.IsZero() {
			return ""
		}
		return t.UTC().Format(time.RFC3339)
	}
	f := map[string]string{
		"plan": a.Plan, "stripe_customer": a.StripeCustomer, "labels": strings.Join(a.Labels, ","),
		"anchor": date(a.Anchor), "trial_ends_at": date(a.TrialEndsAt), "past_due_since": date(a.PastDueSince), "cancel_at": date(a.CancelAt),
		"next_plan": a.NextPlan, "next_plan_at": date(a.NextPlanAt), "paused_until": date(a.PausedUntil),
		"stripe_subscription": a.Followed.ID, "stripe_status": a.Followed.Status, "overage_unpaid_since": date(a.OverageUnpaidSince),
	}
	if a.Months > 0 {
		f["months"] = strconv.Itoa(a.Months)
	}
	for _, module := range a.ModulesOff {
		f["modules."+module] = string(ModuleOff)
	}
	for _, key := range a.Keys {
		if f["keys."+key.ID] = "active"; !key.RevokedAt.IsZero() {
			f["keys."+key.ID] = "revoked"
		}
	}
	for _, c := range a.Contacts {
		f["contacts."+c.Role+"."+c.Email] = cmp.Or(c.Name, c.Email)
	}
	for name, quantity := range a.AddOns {
		f["add_ons."+name] = strconv.FormatInt(quantity, 10)
	}
	for meter, s := range a.Overage {
		if s.Enabled != nil {
			f["overage."+meter+".enabled"] = strconv.FormatBool(*s.Enabled)
		}
		if s.SpendingCap.Valid {
			f["overage."+meter+".spending_cap"] = s.SpendingCap.Decimal.String()
		}
	}
	for _, o := range a.Overrides {
		if f["overrides."+o.ID] = o.gives(); !o.ExpiresAt.IsZero() {
			f["overrides."+o.ID] += " until " + date(o.ExpiresAt)
		}
	}
	for _, g := range a.Grants {
		if f["grants."+g.ID] = g.gives(); !g.ExpiresAt.IsZero() {
			f["grants."+g.ID] += " until " + date(g.ExpiresAt)
		}
	}
	for _, meter := range a.ReleaseOff {
		f["release."+meter] = "off"
	}
	return f
}

func (o *Override) gives() string {
	switch {
	case o.Module != "":
		return "module " + o.Module
	case o.Limit == catalog.Unlimited:
		return "unlimited " + o.Meter
	case o.Per == "":
		return fmt.Sprintf("%d %s", o.Limit, o.Meter)
	default:
		return fmt.Sprintf("%d %s per %s", o.Limit, o.Meter, o.Per)
	}
}

func differences(before, after map[string]string) []Difference {
	all := maps.Clone(before)
	maps.Copy(all, after)
	diff := []Difference{}
	for _, field := range slices.Sorted(maps.Keys(all)) {
		if before[field] != after[field] {
			diff = append(diff, Difference{field, before[field], after[field]})
		}
	}
	return diff
}
