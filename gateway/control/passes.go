package control

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/gateway/internal/problem"
	"github.com/tollgate-gw/tollgate/meter"
)

// passKeyTrusted is how long nodes can disagree after the store has lost its key.
const passKeyTrusted = time.Minute

var (
	passKeyRef = meter.Ref{Kind: "pass_key", ID: "current"}
	errBadPass = problem.New(http.StatusUnauthorized, "invalid_link", "This link has expired, or is not valid.")
)

// A purpose keeps one kind of pass from serving as another.
type purpose string

const (
	forSession purpose = "session"
	forSignIn  purpose = "sign_in"
	forMember  purpose = "member"
)

// A pass lets a browser act as a token for a while, without holding the token.
// It is signed and not stored, and is worth nothing once the token has ended.
type pass struct {
	Token     string `json:"t,omitempty"` // its id; empty for the admin token
	Expires   int64  `json:"e"`           // Unix seconds
	Org       string `json:"o,omitempty"`
	Role      string `json:"r,omitempty"`
	ReturnURL string `json:"u,omitempty"`
}

type passKey struct {
	secret string
	readAt time.Time
}

// currentPassKey keeps to the key that it has while the store is away.
func (s *server) currentPassKey(ctx context.Context) (string, error) {
	last, now := s.passKey.Load(), s.Now()
	if last != nil && now.Sub(last.readAt) < passKeyTrusted {
		return last.secret, nil
	}
	ctx, cancel := context.WithTimeout(ctx, tokensReadTimeout)
	defer cancel()
	store := s.Engine.Documents().Store
	var stored meter.Versioned[string]
	err := meter.RetryConflicts(ctx, func() (err error) {
		if stored, err = meter.Load[string](ctx, store, passKeyRef); err != nil || stored.Version > 0 {
			return err
		}
		stored.Value = rand.Text() + rand.Text()
		return store.Put(ctx, stored.Next()) // not journaled: whoever reads the ledger must not be able to sign
	})
	switch {
	case err != nil && last == nil:
		s.Log.Warn("the key that signs links cannot be read", "error", err)
		return "", problem.New(http.StatusServiceUnavailable, "store_unavailable", "This cannot be checked just now. Try again in a moment.")
	case err != nil:
		stored.Value = last.secret
	}
	s.passKey.Store(&passKey{stored.Value, now})
	return stored.Value, nil
}

func (s *server) signature(ctx context.Context, use purpose, p pass, payload string) (string, error) {
	key, err := s.currentPassKey(ctx)
	mac := hmac.New(sha256.New, []byte(key))
	mac.Write([]byte(string(use) + "." + payload))
	if p.Token == "" {
		mac.Write(s.adminHash[:]) // a new admin token ends the old one's passes
	}
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)), err
}

func (s *server) signPass(ctx context.Context, use purpose, p pass) (string, error) {
	claims, _ := json.Marshal(p) // strings and numbers always encode
	payload := base64.RawURLEncoding.EncodeToString(claims)
	signature, err := s.signature(ctx, use, p, payload)
	if err != nil {
		return "", err
	}
	return payload + "." + signature, nil
}

// passHolder checks a pass, and the token that it stands for.
func (s *server) passHolder(ctx context.Context, use purpose, text string) (caller, pass, error) {
	var p pass
	payload, given, _ := strings.Cut(text, ".")
	claims, err := base64.RawURLEncoding.DecodeString(payload)
	if errors.Join(err, json.Unmarshal(claims, &p)) != nil || s.Now().Unix() >= p.Expires {
		return caller{}, pass{}, errBadPass
	}
	switch wanted, err := s.signature(ctx, use, p, payload); {
	case err != nil:
		return caller{}, pass{}, err
	case !hmac.Equal([]byte(given), []byte(wanted)):
		return caller{}, pass{}, errBadPass
	}
	c := caller{name: adminName, scope: scopeOperator}
	if p.Token != "" {
		switch found, ok, err := s.tokens.findByID(ctx, p.Token); {
		case err != nil:
			return caller{}, pass{}, errTokenUnchecked
		case !ok:
			return caller{}, pass{}, errBadPass
		default:
			c = found.holder()
		}
	}
	c.org, c.role, c.roles = p.Org, p.Role, s.Engine.Catalog().Roles
	return c, p, nil
}
