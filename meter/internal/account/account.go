// Package account keeps what is stored about each org, changes it with an audit
// entry, and works out from it what the org may do: see [Entitle]. It knows
// nothing of counting.
package account

import (
	"errors"
	"regexp"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
)

// The kinds of document that this package keeps.
const (
	Kind      = "account"
	kindAudit = "audit"
	KindKey   = "key" // a key's hash to its org
	KindOrg   = "org" // every org's id, for listing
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

	History History `json:"history,omitzero"`
}

// Ref names an org's account.
func Ref(org string) docstore.Ref { return docstore.Ref{Scope: org, Kind: Kind, ID: "account"} }

// ErrKeyReused means that an idempotency key came again with another request.
var ErrKeyReused = errors.New("the idempotency key was used for another request")
