package meter

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"regexp"
	"strings"
	"time"
)

// The kinds of document that this package keeps.
const (
	kindAccount = "account"
	kindAudit   = "audit"
	kindKey     = "key" // a key's hash to its org
	kindOrg     = "org" // every org's id, for listing
)

const (
	keyPrefix = "tg_"
	keyLength = len(keyPrefix) + 26 // 130 random bits, so a fast hash is enough
	// maxKeys bounds an account's live keys, and separately the dead ones that
	// it remembers.
	maxKeys = 100
)

// Org ids go in Redis hash tags and HTTP headers.
var (
	orgID          = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.:@-]{0,127}$`)
	stripeCustomer = regexp.MustCompile(`^cus_[A-Za-z0-9_-]{1,250}$`)
)

// What a change can be refused for, besides a [FieldError] or a [RefusedError].
var (
	ErrUnknownOrg = errors.New("no such org")
	ErrUnknownKey = errors.New("no such key")
)

// A FieldError is a value that cannot be accepted. Nothing was changed.
type FieldError struct {
	Field  string
	Reason string
}

func (e *FieldError) Error() string { return e.Field + ": " + e.Reason }

// An Account is what is stored about an org.
type Account struct {
	Org            string    `json:"org"`
	Plan           string    `json:"plan,omitempty"`
	StripeCustomer string    `json:"stripe_customer,omitempty"`
	ModulesOff     []string  `json:"modules_off,omitempty"`
	Keys           []Key     `json:"keys,omitempty"`
	CreatedAt      time.Time `json:"created_at"`

	Subscription `json:"subscription,omitzero"`
	Followed     Followed                 `json:"followed,omitzero"`
	PausedUntil  time.Time                `json:"paused_until,omitzero"`
	Labels       []string                 `json:"labels,omitempty"`
	AddOns       map[string]int64         `json:"add_ons,omitempty"` // quantities; kept, to no effect, on a plan that does not allow them
	Overrides    []Override               `json:"overrides,omitempty"`
	Overage      map[string]OverageSwitch `json:"overage,omitempty"` // by meter

	Grants     []Grant   `json:"grants,omitempty"`      // the live ones
	ReleaseOff []string  `json:"release_off,omitempty"` // the meters whose held work is not released
	Contacts   []Contact `json:"contacts,omitempty"`

	// HoldingsAt is the time up to which the clock's work on the org's holdings
	// is written down. It is zero for an org that never had one.
	HoldingsAt time.Time `json:"holdings_at,omitzero"`

	isNew    bool // not stored yet
	attached attachment
}

// A Contact is someone at an org who gets the mail for a role.
type Contact struct {
	Email string `json:"email"`
	Name  string `json:"name,omitempty"`
	Role  string `json:"role"`
}

// A Key is what is kept of an API key, which is not enough to use it.
type Key struct {
	ID        string    `json:"id"`
	Name      string    `json:"name,omitempty"`
	Hash      string    `json:"hash"`
	Last4     string    `json:"last4"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// Live reports whether the key is accepted at a time.
func (k *Key) Live(now time.Time) bool {
	return k.RevokedAt.IsZero() && (k.ExpiresAt.IsZero() || now.Before(k.ExpiresAt))
}

// LooksLikeKey tells Tollgate's keys from credentials meant for an upstream.
func LooksLikeKey(value []byte) bool {
	return len(value) >= len(keyPrefix) && string(value[:len(keyPrefix)]) == keyPrefix
}

type keyHash [sha256.Size]byte

func (h keyHash) String() string { return hex.EncodeToString(h[:]) }

func (k *Key) hash() (h keyHash) {
	_, _ = hex.Decode(h[:], []byte(k.Hash[:min(len(k.Hash), 2*len(h))])) // a broken hash matches no key
	return h
}

func newKey(name string, now, expires time.Time) (key Key, secret string) {
	secret = keyPrefix + strings.ToLower(rand.Text()[:keyLength-len(keyPrefix)])
	return Key{
		ID:        "key_" + strings.ToLower(rand.Text()[:12]),
		Name:      name,
		Hash:      keyHash(sha256.Sum256([]byte(secret))).String(),
		Last4:     secret[len(secret)-4:],
		CreatedAt: now,
		ExpiresAt: expires.UTC(),
	}, secret
}

func accountRef(org string) Ref { return Ref{org, kindAccount, "account"} }
