package control

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

const (
	// tokenPrefix differs from a key's, so neither is taken for the other.
	tokenPrefix = "tgc_"
	// maxTokens bounds the live tokens, and the dead ones that stay listed.
	maxTokens = 100
	// tokensTrusted is how long a node goes by what it last read, and so how
	// long a token revoked on another node can still work on this one.
	tokensTrusted     = time.Second
	tokensReadTimeout = 2 * time.Second

	kindTokenAudit = "token_audit"
)

// All tokens are one document, so one read answers for every token there is
// and for every made-up one.
var tokensRef = meter.Ref{Kind: "tokens", ID: "all"}

type token struct {
	ID        string    `json:"id"`
	Name      string    `json:"name"`
	Scope     scope     `json:"scope"`
	Last4     string    `json:"last4"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

func (t token) live(now time.Time) bool {
	return t.RevokedAt.IsZero() && (t.ExpiresAt.IsZero() || now.Before(t.ExpiresAt))
}

type storedToken struct {
	token
	Hash string `json:"hash"`
}

func hashOf(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

func randomID(prefix string) string { return prefix + strings.ToLower(rand.Text()[:16]) }

// A tokenRegistry keeps the control tokens in the store, and a copy on this node.
type tokenRegistry struct {
	documents meter.Documents
	now       func() time.Time

	reading sync.Mutex // one read of the store serves all who wait for it
	last    atomic.Pointer[tokenReading]
}

// A tokenReading is what the store said at one time, or why it did not.
type tokenReading struct {
	at     time.Time
	byHash map[string]token
	err    error
}

func (r *tokenReading) trusted(now time.Time) bool { return r != nil && now.Sub(r.at) < tokensTrusted }

// find looks for the live token with this secret. With the store away it
// fails, because nobody can say that the token has not been revoked.
func (tr *tokenRegistry) find(ctx context.Context, secret string) (found token, ok bool, err error) {
	if !strings.HasPrefix(secret, tokenPrefix) {
		return token{}, false, nil
	}
	now := tr.now()
	reading := tr.current(ctx, now)
	found, ok = reading.byHash[hashOf(secret)]
	return found, ok && found.live(now), reading.err
}

func (tr *tokenRegistry) findByID(ctx context.Context, id string) (found token, ok bool, err error) {
	now := tr.now()
	reading := tr.current(ctx, now)
	for _, t := range reading.byHash {
		if t.ID == id {
			return t, t.live(now), nil
		}
	}
	return token{}, false, reading.err
}

func (tr *tokenRegistry) current(ctx context.Context, now time.Time) *tokenReading {
	if reading := tr.last.Load(); reading.trusted(now) {
		return reading
	}
	return tr.refresh(ctx, now)
}

func (tr *tokenRegistry) refresh(ctx context.Context, asked time.Time) *tokenReading {
	tr.reading.Lock()
	defer tr.reading.Unlock()
	if reading := tr.last.Load(); reading.trusted(asked) {
		return reading
	}
	// Others share the result, so this caller's leaving must not spoil it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tokensReadTimeout)
	defer cancel()
	reading := &tokenReading{at: tr.now(), byHash: map[string]token{}}
	tokens, err := tr.list(ctx)
	if err != nil {
		tr.documents.Log.Warn("control tokens cannot be read, so only the admin token works", "error", err)
		reading.at, reading.err = tr.now(), err // or each in the queue would wait out a timeout of its own
	}
	for _, t := range tokens {
		reading.byHash[t.Hash] = t.token
	}
	tr.last.Store(reading)
	return reading
}

// forget waits out a read under way, which may be from before a change.
func (tr *tokenRegistry) forget() {
	tr.reading.Lock()
	defer tr.reading.Unlock()
	tr.last.Store(nil)
}

func (tr *tokenRegistry) list(ctx context.Context) ([]storedToken, error) {
	stored, err := meter.Load[[]storedToken](ctx, tr.documents.Store, tokensRef)
	return stored.Value, err
}

func (tr *tokenRegistry) audit(ctx context.Context, cursor string, limit int) (entries []meter.AuditEntry, next string, err error) {
	q := meter.ListQuery{Kind: kindTokenAudit, After: cursor, Descending: true, Limit: limit}
	return meter.Page[meter.AuditEntry](ctx, tr.documents.Store, q)
}

// create makes a token. The secret is not kept. A zero expires means never.
func (tr *tokenRegistry) create(ctx context.Context, by meter.Origin, name string, s scope, expires time.Time) (made token, secret string, err error) {
	now := tr.now().UTC()
	secret = tokenPrefix + rand.Text()
	made = token{ID: randomID("tok_"), Name: name, Scope: s, Last4: secret[len(secret)-4:], CreatedAt: now, ExpiresAt: expires.UTC()}
	return made, secret, tr.change(ctx, by, "token.create", func(tokens *[]storedToken) ([]meter.Difference, error) {
		if indexOfToken(*tokens, made.ID) >= 0 { // an earlier attempt landed, and its reply was lost
			return nil, nil
		}
		if dropOldest(tokens, now) >= maxTokens {
			return nil, problem.New(http.StatusConflict, "too_many_tokens",
				fmt.Sprintf("There are %d live tokens, the most allowed; revoke one first.", maxTokens))
		}
		*tokens = append(*tokens, storedToken{made, hashOf(secret)})
		field := "tokens." + made.ID
		return []meter.Difference{{Field: field, To: "active"}, {Field: field + ".name", To: name}, {Field: field + ".scope", To: string(s)}}, nil
	})
}

// dropOldest keeps the newest maxTokens of the dead, and counts the live.
func dropOldest(tokens *[]storedToken, now time.Time) (live int) {
	dead := 0
	for i := len(*tokens) - 1; i >= 0; i-- {
		if (*tokens)[i].live(now) {
			live++
		} else if dead++; dead > maxTokens {
			*tokens = slices.Delete(*tokens, i, i+1)
		}
	}
	return live
}

// revoke ends a token for good. Revoking it again changes nothing.
func (tr *tokenRegistry) revoke(ctx context.Context, by meter.Origin, id string) error {
	return tr.change(ctx, by, "token.revoke", func(tokens *[]storedToken) ([]meter.Difference, error) {
		i := indexOfToken(*tokens, id)
		if i < 0 {
			return nil, problem.New(http.StatusNotFound, "unknown_token", "id: there is no such token; GET /v1/tokens lists them")
		}
		revoked := &(*tokens)[i]
		if !revoked.RevokedAt.IsZero() {
			return nil, nil
		}
		revoked.RevokedAt = tr.now().UTC()
		return []meter.Difference{{Field: "tokens." + id, From: "active", To: "revoked"}}, nil
	})
}

func indexOfToken(tokens []storedToken, id string) int {
	return slices.IndexFunc(tokens, func(t storedToken) bool { return t.ID == id })
}

// change edits the tokens and writes the audit entry in one compare-and-set.
// It can lose only to another change, so trying again at once makes progress.
func (tr *tokenRegistry) change(ctx context.Context, by meter.Origin, action string, edit func(*[]storedToken) ([]meter.Difference, error)) error {
	defer tr.forget() // after an error too: the write may have landed
	for {
		tokens, err := meter.Load[[]storedToken](ctx, tr.documents.Store, tokensRef)
		if err != nil {
			return err
		}
		diff, err := edit(&tokens.Value)
		if err != nil || len(diff) == 0 {
			return err
		}
		entry := meter.Versioned[meter.AuditEntry]{
			Ref:   meter.Ref{Kind: kindTokenAudit, ID: fmt.Sprintf("%012d", tokens.Version+1)},
			Value: meter.AuditEntry{ID: randomID("aud_"), At: tr.now().UTC(), Actor: by.Actor, Action: action, Reason: by.Reason, Diff: diff},
		}
		if err := tr.documents.Save(ctx, tokens.Next(), entry.Next()); !errors.Is(err, meter.ErrConflict) {
			return err
		}
	}
}
