package meter

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/rollup"
)

// Account reads an org's account from the store, as it stands today.
func (e *Engine) Account(ctx context.Context, org string) (Account, error) {
	account, err := e.storedAccount(ctx, org)
	account.Value.advance(e.Catalog(), e.now())
	return account.Value, err
}

func (e *Engine) storedAccount(ctx context.Context, org string) (Versioned[Account], error) {
	if !orgID.MatchString(org) {
		return Versioned[Account]{}, ErrUnknownOrg
	}
	account, err := Load[Account](ctx, e.store, accountRef(org))
	if err == nil && account.Version == 0 {
		err = ErrUnknownOrg
	}
	return account, err
}

// Accounts returns a page of accounts in the order of their ids.
func (e *Engine) Accounts(ctx context.Context, cursor string, limit int) (accounts []Account, next string, err error) {
	stored, next, err := e.storedPage(ctx, cursor, limit)
	for _, account := range stored {
		account.Value.advance(e.Catalog(), e.now())
		accounts = append(accounts, account.Value)
	}
	return accounts, next, err
}

func (e *Engine) storedPage(ctx context.Context, cursor string, limit int) (accounts []Versioned[Account], next string, err error) {
	orgs, next, err := Page[string](ctx, e.store, ListQuery{Kind: kindOrg, After: cursor, Limit: limit})
	if err == nil {
		accounts, err = e.storedAccounts(ctx, orgs)
	}
	return accounts, next, err
}

// storedAccounts leaves out the orgs that have no account.
func (e *Engine) storedAccounts(ctx context.Context, orgs []string) ([]Versioned[Account], error) {
	refs := make([]Ref, len(orgs))
	for i, org := range orgs {
		refs[i] = accountRef(org)
	}
	docs, err := e.store.Get(ctx, refs...)
	if err != nil {
		return nil, err
	}
	var accounts []Versioned[Account]
	for _, doc := range docs {
		account, decodeErr := Decode[Account](doc)
		if err = errors.Join(err, decodeErr); decodeErr == nil && account.Version > 0 {
			accounts = append(accounts, account)
		}
	}
	return accounts, err
}

// CreateKey gives an org a new key. The secret is not kept. A zero expires
// means never.
func (e *Engine) CreateKey(ctx context.Context, by Origin, org, name string, expires time.Time) (key Key, secret string, err error) {
	now := e.now().UTC()
	if !expires.IsZero() && (!expires.After(now) || expires.UTC().Year() > 9999) {
		return Key{}, "", &FieldError{"expires_at", "use a time in the future, or leave it out for a key that does not expire"}
	}
	if _, err := e.Account(ctx, org); err != nil {
		return Key{}, "", err
	}
	key, secret = newKey(name, now, expires)
	if err := e.index(ctx, Ref{Kind: kindKey, ID: key.Hash}, org); err != nil {
		return Key{}, "", err
	}
	_, err = e.change(ctx, by, org, "key.create", func(a *Account) error {
		dead := 0
		for i := len(a.Keys) - 1; i >= 0; i-- {
			if a.Keys[i].Live(now) {
				continue
			}
			if dead == maxKeys {
				a.Keys = slices.Delete(a.Keys, i, i+1)
			} else {
				dead++
			}
		}
		if len(a.Keys)-dead >= maxKeys {
			return &FieldError{"org", fmt.Sprintf("it has %d live keys, the most allowed; revoke one first", maxKeys)}
		}
		a.Keys = append(a.Keys, key)
		return nil
	})
	if err != nil {
		return Key{}, "", err
	}
	return key, secret, nil
}

// RevokeKey ends a key for good. Revoking it again changes nothing.
func (e *Engine) RevokeKey(ctx context.Context, by Origin, org, id string) error {
	_, err := e.change(ctx, by, org, "key.revoke", func(a *Account) error {
		key := a.key(id)
		if key == nil {
			return ErrUnknownKey
		}
		if key.RevokedAt.IsZero() {
			key.RevokedAt = e.now().UTC()
		}
		return nil
	})
	return err
}

// SwitchModule turns a module off, or on again, and returns its new state.
// Turning on one that the plan lacks is a [RefusedError].
func (e *Engine) SwitchModule(ctx context.Context, by Origin, org, module string, enabled bool) (ModuleState, error) {
	cat := e.Catalog()
	if err := checkModule(cat, module); err != nil {
		return "", err
	}
	account, err := e.change(ctx, by, org, "module.switch", func(a *Account) error {
		a.ModulesOff = slices.DeleteFunc(a.ModulesOff, func(off string) bool { return off == module })
		if !enabled {
			a.ModulesOff = append(a.ModulesOff, module)
		} else if refusal, refused := Entitle(cat, a, e.now()).refuseModule(module); refused {
			return &RefusedError{refusal}
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	return Entitle(cat, &account, e.now()).Module(module), nil
}

// index points at an org from outside its scope. It is written before the
// account, which alone decides: an entry left by a failed change means nothing.
func (e *Engine) index(ctx context.Context, ref Ref, org string) error {
	entry, err := Load[string](ctx, e.store, ref)
	if err != nil || entry.Version > 0 {
		return err
	}
	entry.Value = org
	return e.documents.Save(ctx, entry.Next())
}

// actionPutOrg is the one action that may create an account.
const actionPutOrg = "org.put"

// change edits an account and writes its audit entry in one compare-and-set,
// and puts the result in force on this node.
func (e *Engine) change(ctx context.Context, by Origin, org, action string, edit func(*Account) error) (Account, error) {
	var account Versioned[Account]
	err := RetryConflicts(ctx, func() (err error) {
		account, err = e.storedAccount(ctx, org)
		if errors.Is(err, ErrUnknownOrg) && action == actionPutOrg {
			account.Value, err = Account{Org: org, CreatedAt: e.now().UTC(), isNew: true}, nil
		}
		if err != nil {
			return err
		}
		// What came due, such as a change of plan, gets its own entries ahead of this one.
		err = e.editAndSave(ctx, &account, byClock, "plan.expire", e.withHoldings(ctx, func(a *Account) error {
			a.advance(e.Catalog(), e.now())
			return nil
		}))
		if err != nil {
			return err
		}
		return e.editAndSave(ctx, &account, by, action, e.withHoldings(ctx, edit))
	})
	if err != nil {
		return Account{}, err
	}
	if err := e.install(account); err != nil {
		return Account{}, err
	}
	account.Value.advance(e.Catalog(), e.now())
	return account.Value, nil
}

// An attachment is what a change writes besides the account, in the same step,
// and what its audit entry says of that.
type attachment struct {
	docs      []rollup.Document
	diff      []Difference
	entries   []AuditEntry // that follow the change's own, which is left out if it has no diff
	inventory *inventory
}

func (a *Account) attach(doc rollup.Document, diff ...Difference) {
	a.attached.docs, a.attached.diff = append(a.attached.docs, doc), append(a.attached.diff, diff...)
}

func (e *Engine) editAndSave(ctx context.Context, account *Versioned[Account], by Origin, action string, edit func(*Account) error) error {
	before, plans := account.Value.fields(), [2]string{account.Value.Plan, account.Value.NextPlan}
	if err := edit(&account.Value); err != nil {
		return err
	}
	attached := account.Value.attached
	account.Value.attached = attachment{}
	diff := append(differences(before, account.Value.fields()), attached.diff...)
	if creating := account.Version == 0 && action == actionPutOrg; len(diff) == 0 && len(attached.docs) == 0 && !creating {
		return nil
	}
	moved := plans != [2]string{account.Value.Plan, account.Value.NextPlan}
	if moved {
		if err := e.listPlans(ctx, account.Value.addPlans(nil)); err != nil {
			return err
		}
	}
	entries := attached.entries
	if len(diff) > 0 || len(entries) == 0 {
		entries = slices.Insert(entries, 0, AuditEntry{Actor: by.Actor, Action: action, Reason: by.Reason, Diff: diff})
	}
	for i := range entries {
		entries[i].ID, entries[i].At = "aud_"+strings.ToLower(rand.Text()[:16]), e.now().UTC()
	}
	err := e.agenda.Around(ctx, account.Value.Org, func() error { return e.saveWithAudit(ctx, account, entries, attached.docs) })
	if err == nil && moved {
		// A reload elsewhere may have struck the plan off meanwhile. The change stands either way.
		_ = e.listPlans(ctx, account.Value.addPlans(nil))
	}
	return err
}

func (e *Engine) saveWithAudit(ctx context.Context, account *Versioned[Account], entries []AuditEntry, attached []rollup.Document) error {
	audit := Versioned[AuditEntry]{Ref: auditRef(account.Value.Org, account.Version+1), Value: entries[0]}
	docs := append([]rollup.Document{account.Next(), audit.Next()}, attached...)
	for i, entry := range entries[1:] {
		further := Versioned[AuditEntry]{Ref: audit.Ref, Value: entry}
		further.Ref.ID += fmt.Sprintf(".%06d", i+1)
		docs = append(docs, further.Next())
	}
	saveErr := e.documents.Save(ctx, docs...)
	if saveErr == nil {
		return nil
	}
	// The write may have landed and only its reply been lost. The entry's
	// random id tells, and keeps a change from being applied twice.
	stored, err := Load[AuditEntry](ctx, e.store, audit.Ref)
	if err != nil {
		return err
	}
	if stored.Value.ID != audit.Value.ID {
		return saveErr
	}
	e.documents.journal(docs...)
	return nil
}
