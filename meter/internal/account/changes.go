package account

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Draft is an account under an edit, and what the change writes besides it in the same step.
type Draft struct {
	*Account
	// Beside is for [Accounts.Around] to keep what it has read, until a version is written.
	Beside any

	isNew   bool // not stored yet
	docs    []rollup.Document
	diff    []Difference
	entries []AuditEntry
}

// Attach writes a document with the account, and adds to what the audit entry says.
func (d *Draft) Attach(doc rollup.Document, diff ...Difference) {
	d.docs, d.diff = append(d.docs, doc), append(d.diff, diff...)
}

// Audit adds entries that follow the change's own, which is then left out if it has no diff.
func (d *Draft) Audit(entries ...AuditEntry) { d.entries = append(d.entries, entries...) }

// actionPutOrg is the one action that may create an account.
const actionPutOrg = "org.put"

// Change edits an account and writes its audit entry in one compare-and-set,
// and puts the result in force on this node.
func (as *Accounts) Change(ctx context.Context, by Origin, org, action string, edit func(*Draft) error) (Account, error) {
	var account docstore.Versioned[Account]
	err := docstore.RetryConflicts(ctx, func() (err error) {
		account, err = as.Stored(ctx, org)
		if errors.Is(err, ErrUnknownOrg) && action == actionPutOrg {
			account.Value, err = Account{Org: org, CreatedAt: as.Now().UTC()}, nil
		}
		if err != nil {
			return err
		}
		draft := Draft{Account: &account.Value}
		// What came due, such as a change of plan, gets its own entries ahead of this one.
		err = as.editAndSave(ctx, &account, &draft, ByClock, "plan.expire", func(a *Draft) error {
			a.advance(as.Catalog(), as.Now())
			return nil
		})
		if err != nil {
			return err
		}
		return as.editAndSave(ctx, &account, &draft, by, action, edit)
	})
	if err != nil {
		return Account{}, err
	}
	if err := as.Changed(account); err != nil {
		return Account{}, err
	}
	account.Value.advance(as.Catalog(), as.Now())
	return account.Value, nil
}

// editAndSave writes nothing if nothing has changed. Either way the draft can take a further edit.
func (as *Accounts) editAndSave(ctx context.Context, account *docstore.Versioned[Account], draft *Draft, by Origin, action string, edit func(*Draft) error) error {
	before, plans := account.Value.fields(), [2]string{account.Value.Plan, account.Value.NextPlan}
	termsBefore := account.Value.termsJSON()
	draft.isNew = account.Version == 0
	if err := as.Around(ctx, draft, edit); err != nil {
		return err
	}
	diff := append(differences(before, account.Value.fields()), draft.diff...)
	if creating := account.Version == 0 && action == actionPutOrg; len(diff) == 0 && len(draft.docs) == 0 && !creating {
		return nil
	}
	moved := plans != [2]string{account.Value.Plan, account.Value.NextPlan}
	if moved {
		if err := as.listPlans(ctx, AddPlans(&account.Value, nil)); err != nil {
			return err
		}
	}
	docs, entries := slices.Concat(draft.docs, as.revise(account, termsBefore, plans[0])), draft.entries
	*draft = Draft{Account: draft.Account}
	if len(diff) > 0 || len(entries) == 0 {
		entries = slices.Insert(entries, 0, AuditEntry{Actor: by.Actor, Action: action, Reason: by.Reason, Diff: diff})
	}
	for i := range entries {
		entries[i].ID, entries[i].At = "aud_"+strings.ToLower(rand.Text()[:16]), as.Now().UTC()
	}
	err := as.Agenda.Around(ctx, account.Value.Org, func() error { return as.saveWithAudit(ctx, account, entries, docs) })
	if err == nil && moved {
		// A reload elsewhere may have struck the plan off meanwhile. The change stands either way.
		_ = as.listPlans(ctx, AddPlans(&account.Value, nil))
	}
	return err
}

func (as *Accounts) saveWithAudit(ctx context.Context, account *docstore.Versioned[Account], entries []AuditEntry, attached []rollup.Document) error {
	audit := docstore.Versioned[AuditEntry]{Ref: auditRef(account.Value.Org, account.Version+1), Value: entries[0]}
	docs := append([]rollup.Document{account.Next(), audit.Next()}, attached...)
	for i, entry := range entries[1:] {
		further := docstore.Versioned[AuditEntry]{Ref: audit.Ref, Value: entry}
		further.Ref.ID += fmt.Sprintf(".%06d", i+1)
		docs = append(docs, further.Next())
	}
	saveErr := as.Documents.Save(ctx, docs...)
	if saveErr == nil {
		return nil
	}
	// The write may have landed and only its reply been lost. The entry's
	// random id tells, and keeps a change from being applied twice.
	stored, err := docstore.Load[AuditEntry](ctx, as.Documents.Store, audit.Ref)
	if err != nil {
		return err
	}
	if stored.Value.ID != audit.Value.ID {
		return saveErr
	}
	as.Documents.CopyOrOwe(docs...)
	return nil
}
