package account

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/rollup"
)

// kindPastTerms keeps the terms that each change replaced. Ids sort by when it did.
const kindPastTerms = "past_terms"

// History says when an account's terms last changed. It is zero in an account
// that was last written before it was kept.
type History struct {
	Revision int64     `json:"revision"`       // the version of the account that brought them
	Since    time.Time `json:"since,omitzero"` // zero if no earlier terms are kept
	// FirstMove is the id of the past terms that its first move between two plans replaced.
	FirstMove string `json:"first_move,omitempty"`
}

// terms are the part of an account that decides how its usage is counted and billed.
type terms struct {
	Plan         string                   `json:"plan,omitempty"`
	Subscription Subscription             `json:"subscription,omitzero"`
	PausedUntil  time.Time                `json:"paused_until,omitzero"`
	AddOns       map[string]int64         `json:"add_ons,omitempty"`
	Overrides    []Override               `json:"overrides,omitempty"`
	Overage      map[string]OverageSwitch `json:"overage,omitempty"`
	Grants       []Grant                  `json:"grants,omitempty"`
}

// pastTerms are terms, or their JSON, that were in force until a time.
type pastTerms[T terms | json.RawMessage] struct {
	Terms    T         `json:"terms"`
	Revision int64     `json:"revision"`
	Until    time.Time `json:"until"`
}

// termsJSON is a copy that an edit of the account's maps and slices cannot reach.
func (a *Account) termsJSON() json.RawMessage {
	text, _ := json.Marshal(terms{a.Plan, a.Subscription, a.PausedUntil, a.AddOns, a.Overrides, a.Overage, a.Grants}) // storing the account would fail too
	return text
}

func (a *Account) setTerms(t terms) {
	a.Plan, a.Subscription, a.PausedUntil = t.Plan, t.Subscription, t.PausedUntil
	a.AddOns, a.Overrides, a.Overage, a.Grants = t.AddOns, t.Overrides, t.Overage, t.Grants
}

func pastTermsID(until time.Time, revision int64) string {
	return fmt.Sprintf("%020d.%019d", max(0, until.UnixNano()), revision)
}

// Revision orders an account's terms. It never falls, and stays as it is through
// a change that does not bear on them, such as a new key.
func Revision(account docstore.Versioned[Account]) int64 {
	return cmp.Or(account.Value.History.Revision, account.Version)
}

// revise brings the history of an edited account up to date for its next version,
// and returns the document that keeps the terms from before, if they have changed.
func (as *Accounts) revise(account *docstore.Versioned[Account], before json.RawMessage, planBefore string) []rollup.Document {
	a, h := &account.Value, &account.Value.History
	if h.Revision = max(1, Revision(*account)); account.Version == 0 || bytes.Equal(before, a.termsJSON()) {
		return nil
	}
	until := dates.Later(h.Since, as.Now().UTC()) // the last change may be from a node whose clock is ahead
	past := docstore.Versioned[pastTerms[json.RawMessage]]{
		Ref:   docstore.Ref{Scope: a.Org, Kind: kindPastTerms, ID: pastTermsID(until, h.Revision)},
		Value: pastTerms[json.RawMessage]{before, h.Revision, until},
	}
	h.Revision, h.Since = account.Version+1, until
	if cat := as.Catalog(); h.FirstMove == "" && planBefore != "" && cat.Plan(planBefore) != cat.Plan(a.Plan) {
		h.FirstMove = past.Ref.ID
	}
	return []rollup.Document{past.Next()}
}

// At gives a stored account with the terms that it had at a time, their revision,
// and until when they held: the zero time if they still do. As with a stored
// account, [Entitle] applies the changes of plan that were due by then.
//
// The instant of a change has the newer terms, and a time without a fraction
// stands for the end of its second. People create an org, set it up, and then
// import its usage, so a time before its creation has the terms from just before
// its first move between two plans.
//
// It makes one call to the store, and none for a time since the last change.
func (as *Accounts) At(ctx context.Context, current docstore.Versioned[Account], t time.Time) (past Account, revision int64, until time.Time, err error) {
	found, err := as.termsAt(ctx, &current.Value, endOfSecond(t))
	if err != nil {
		return Account{}, 0, time.Time{}, err
	}
	if past = current.Value; found.Version == 0 {
		return past, Revision(current), time.Time{}, nil
	}
	past.setTerms(found.Value.Terms)
	return past, found.Value.Revision, found.Value.Until, nil
}

func endOfSecond(t time.Time) time.Time {
	if t.Nanosecond() == 0 {
		return t.Add(time.Second - 1)
	}
	return t
}

// SameEra reports whether a later time is sure to get the answer that [Accounts.At] gave a first.
func SameEra(a *Account, first, later, until time.Time) bool {
	first, later = endOfSecond(first), endOfSecond(later)
	if first.Before(a.CreatedAt) {
		return later.Before(a.CreatedAt)
	}
	return later.Equal(first) || (later.After(first) && (until.IsZero() || later.Before(until)))
}

// termsAt returns no version where the present terms apply.
func (as *Accounts) termsAt(ctx context.Context, a *Account, t time.Time) (found docstore.Versioned[pastTerms[terms]], err error) {
	var docs []rollup.Document
	switch {
	case !t.Before(a.History.Since) || !t.Before(as.Now()):
	case !t.Before(a.CreatedAt):
		docs, err = as.Documents.Store.List(ctx, docstore.ListQuery{Scope: a.Org, Kind: kindPastTerms, After: pastTermsID(t, math.MaxInt64), Limit: 1})
	case a.History.FirstMove != "":
		docs, err = as.Documents.Store.Get(ctx, docstore.Ref{Scope: a.Org, Kind: kindPastTerms, ID: a.History.FirstMove})
	}
	if err != nil || len(docs) == 0 {
		return found, err
	}
	return docstore.Decode[pastTerms[terms]](docs[0])
}
