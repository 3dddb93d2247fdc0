package meter

import (
	"context"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Attribute has what comes from Stripe audited as somebody's doing, on whichever
// node hears of it first. That lasts until a call with nil, or two minutes.
func (e *Engine) Attribute(ctx context.Context, org string, to *Origin) error {
	return e.accounts.Attribute(ctx, org, to)
}

// Note audits something done for an org that its account does not show.
func (e *Engine) Note(ctx context.Context, by Origin, org, action string, diff ...Difference) error {
	return e.accounts.Note(ctx, by, org, action, diff...)
}

// Audit returns a page of an org's changes, newest first.
func (e *Engine) Audit(ctx context.Context, org, cursor string, limit int) (entries []AuditEntry, next string, err error) {
	return e.accounts.Audit(ctx, org, cursor, limit)
}

// AuditSince returns an org's changes after a cursor, oldest first, and the
// cursor that follows them. The empty cursor is the beginning.
func (e *Engine) AuditSince(ctx context.Context, org, cursor string, limit int) (entries []AuditEntry, next string, err error) {
	return e.accounts.AuditSince(ctx, org, cursor, limit)
}

// Account reads an org's account from the store, as it stands today.
func (e *Engine) Account(ctx context.Context, org string) (Account, error) {
	return e.accounts.Get(ctx, org)
}

// Accounts returns a page of accounts in the order of their ids. It logs and
// leaves out those that are unreadable.
func (e *Engine) Accounts(ctx context.Context, cursor string, limit int) (accounts []Account, next string, err error) {
	accounts, _, next, err = e.accounts.List(ctx, cursor, limit)
	return accounts, next, err
}

// ListAccounts is [Engine.Accounts], and also names the orgs that it leaves out.
func (e *Engine) ListAccounts(ctx context.Context, cursor string, limit int) (accounts []Account, unreadable []string, next string, err error) {
	return e.accounts.List(ctx, cursor, limit)
}

// CreateKey gives an org a new key. The secret is not kept. A zero expires
// means never.
func (e *Engine) CreateKey(ctx context.Context, by Origin, org, name string, expires time.Time) (key Key, secret string, err error) {
	return e.accounts.CreateKey(ctx, by, org, name, expires)
}

// RevokeKey ends a key for good. Revoking it again changes nothing.
func (e *Engine) RevokeKey(ctx context.Context, by Origin, org, id string) error {
	return e.accounts.RevokeKey(ctx, by, org, id)
}

// SwitchModule turns a module off, or on again, and returns its new state.
// Turning on one that the plan lacks is a [RefusedError].
func (e *Engine) SwitchModule(ctx context.Context, by Origin, org, module string, enabled bool) (ModuleState, error) {
	return e.accounts.SwitchModule(ctx, by, org, module, enabled)
}

// SetContacts replaces an org's contacts. Someone with two roles is listed twice.
func (e *Engine) SetContacts(ctx context.Context, by Origin, org string, contacts []Contact) (Account, error) {
	return e.accounts.SetContacts(ctx, by, org, contacts)
}

// AddOverride stores an override with the origin's reason. Without a Per it
// follows the main quota of whatever plan the org is on. A lasting one replaces the last
// lasting one of its kind.
func (e *Engine) AddOverride(ctx context.Context, by Origin, org string, o Override) (Override, error) {
	return e.accounts.AddOverride(ctx, by, org, o)
}

// RemoveOverride ends an override now.
func (e *Engine) RemoveOverride(ctx context.Context, by Origin, org, id string) error {
	return e.accounts.RemoveOverride(ctx, by, org, id)
}

// SwitchOverage replaces an org's say on a meter's overage. The zero switch
// leaves it to the plan.
func (e *Engine) SwitchOverage(ctx context.Context, by Origin, org, meter string, s OverageSwitch) (Account, error) {
	return e.accounts.SwitchOverage(ctx, by, org, meter, s)
}

// SwitchRelease says whether an org's held work on a meter is released when
// there is room. While it is not, new work that fits goes ahead.
func (e *Engine) SwitchRelease(ctx context.Context, by Origin, org, meter string, enabled bool) (Account, error) {
	return e.accounts.SwitchRelease(ctx, by, org, meter, enabled)
}

// LinkOf finds a Stripe customer's org.
func (e *Engine) LinkOf(ctx context.Context, customer string) (Link, error) {
	return e.accounts.LinkOf(ctx, customer)
}

// Follow puts a customer's subscriptions in force, in one audited change or in
// none. A plan outside the org's group is a [GuardError], and changes nothing.
func (e *Engine) Follow(ctx context.Context, org string, s Subscribed) (Account, error) {
	return e.accounts.Follow(ctx, org, s)
}

// AddGrant puts a grant in force, with the origin's reason.
func (e *Engine) AddGrant(ctx context.Context, by Origin, org string, n NewGrant) (GrantStatus, error) {
	return e.accounts.AddGrant(ctx, by, org, n)
}

// Grant reads one grant, live or not.
func (e *Engine) Grant(ctx context.Context, org, id string) (GrantStatus, error) {
	return e.accounts.Grant(ctx, org, id)
}

// Grants lists an org's grants, live or not, newest first.
func (e *Engine) Grants(ctx context.Context, org, cursor string, limit int) (grants []GrantStatus, next string, err error) {
	return e.accounts.Grants(ctx, org, cursor, limit)
}

// RevokeGrant ends a grant now. What was spent of it stays spent.
func (e *Engine) RevokeGrant(ctx context.Context, by Origin, org, id string) error {
	return e.accounts.RevokeGrant(ctx, by, org, id)
}

// PutOrg creates an org or changes it. One created without a plan starts the
// catalog's trial, if there is one.
func (e *Engine) PutOrg(ctx context.Context, by Origin, org string, c OrgChange) (Account, error) {
	return e.accounts.PutOrg(ctx, by, org, c)
}

// CheckOrgChange says why [Engine.PutOrg] would refuse a change to an account, or nil.
func (e *Engine) CheckOrgChange(by Origin, a Account, c OrgChange) error {
	return e.accounts.CheckOrgChange(by, a, c)
}

// SetSubscription replaces an org's dates.
func (e *Engine) SetSubscription(ctx context.Context, by Origin, org string, s Subscription) (Account, error) {
	return e.accounts.SetSubscription(ctx, by, org, s)
}

// CheckPause says why [Engine.Pause] would refuse a time, or nil.
func (e *Engine) CheckPause(until time.Time) error {
	return e.accounts.CheckPause(until)
}

// Pause makes an org read-only until a time. A zero time ends the pause.
func (e *Engine) Pause(ctx context.Context, by Origin, org string, until time.Time) (Account, error) {
	return e.accounts.Pause(ctx, by, org, until)
}

// Record saves another package's document of an org, and an entry in that org's
// audit log, both or neither.
func (e *Engine) Record(ctx context.Context, by Origin, action string, doc rollup.Document, diff ...Difference) error {
	return e.accounts.Record(ctx, by, action, doc, diff...)
}
