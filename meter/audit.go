package meter

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// An Origin says who makes a change, and why.
type Origin struct {
	Actor  string
	Reason string
	// Operator may assign operator-only plans and move an org between groups.
	Operator bool
}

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
func (e *Engine) Audit(ctx context.Context, org, cursor string, limit int) (entries []AuditEntry, next string, err error) {
	if _, err := e.Account(ctx, org); err != nil {
		return nil, "", err
	}
	return Page[AuditEntry](ctx, e.store, ListQuery{Scope: org, Kind: kindAudit, After: cursor, Descending: true, Limit: limit})
}

func auditRef(org string, version int64) Ref {
	return Ref{org, kindAudit, fmt.Sprintf("%012d", version)}
}

func differences(before, after *Account) []Difference {
	diff := []Difference{}
	note := func(field, from, to string) {
		if from != to {
			diff = append(diff, Difference{field, from, to})
		}
	}
	note("plan", before.Plan, after.Plan)
	note("stripe_customer", before.StripeCustomer, after.StripeCustomer)
	for _, module := range slices.Concat(before.ModulesOff, after.ModulesOff) {
		note("modules."+module, before.switchOf(module), after.switchOf(module))
	}
	for _, key := range after.Keys {
		note("keys."+key.ID, before.stateOfKey(key.ID), after.stateOfKey(key.ID))
	}
	return diff
}

func (a *Account) switchOf(module string) string {
	if slices.Contains(a.ModulesOff, module) {
		return string(ModuleOff)
	}
	return string(ModuleOn)
}

func (a *Account) stateOfKey(id string) string {
	switch key := a.key(id); {
	case key == nil:
		return ""
	case key.RevokedAt.IsZero():
		return "active"
	default:
		return "revoked"
	}
}

func (a *Account) key(id string) *Key {
	if i := slices.IndexFunc(a.Keys, func(k Key) bool { return k.ID == id }); i >= 0 {
		return &a.Keys[i]
	}
	return nil
}
