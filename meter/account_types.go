package meter

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
)

// A FieldError is a value that cannot be accepted. Nothing was changed.
type FieldError = account.FieldError

// An Account is what is stored about an org.
type Account = account.Account

// A Contact is someone at an org who gets the mail for a role.
type Contact = account.Contact

// A Key is what is kept of an API key, which is not enough to use it.
type Key = account.Key

// An Origin says who makes a change, and why.
type Origin = account.Origin

// An AuditEntry records one change to an account. It is written in the same
// step as the change.
type AuditEntry = account.AuditEntry

// A Difference is one field before and after a change.
type Difference = account.Difference

// Entitlements are what an org may do at one time: its plan, add-ons, grants,
// overrides and state folded together. The proxy and the control API both read
// them, so the two cannot disagree.
type Entitlements = account.Entitlements

// An Entitlement is an org's right to one meter.
type Entitlement = account.Entitlement

// A ModuleState says whether an org can use a module.
type ModuleState = account.ModuleState

// An Override gives one org a module, or another limit on a meter, whatever its
// plan. One that does not expire is a custom limit.
type Override = account.Override

// An OverageSwitch is an org's own say on one meter's overage.
type OverageSwitch = account.OverageSwitch

// A Link says whose a Stripe customer is, and since when.
type Link = account.Link

// Followed is the subscription in Stripe that an account last took its plan from.
type Followed = account.Followed

// Subscribed is what a customer's subscriptions come to.
type Subscribed = account.Subscribed

// A Grant gives one org credits, which are spent once its plan's allowance is,
// or modules for a time.
type Grant = account.Grant

// A Lot is credits of one grant and meter that expire together. Each has a
// counter of its own, which outlives the meter's windows.
type Lot = account.Lot

// A NewGrant is Quantity of one of the catalog's grants, or else one made up of
// Credits and Modules.
type NewGrant = account.NewGrant

// A GrantStatus is a grant and what has become of it.
type GrantStatus = account.GrantStatus

// A State is where an org is in its life. It follows from the dates in its
// account and the clock, so access never waits for a background job.
type State = account.State

// A Banner is a message for the org's members, ready to show.
type Banner = account.Banner

// An OrgChange sets the fields that are not nil.
type OrgChange = account.OrgChange

// A GuardError is a change of plan that the catalog keeps from this caller.
type GuardError = account.GuardError

// A Subscription is the dates that decide an org's windows and its state. A
// zero time is one that is not set.
type Subscription = account.Subscription

// A Quota is an org's limit in its present window. A window that only other
// plans limit is unlimited and not Listed.
type Quota = account.Quota

// A Cause is why a request is refused.
type Cause = account.Cause

// A Refusal says why a request may not go on. Its texts are fit to show to the
// org's own developers.
type Refusal = account.Refusal

// A RefusedError is a change that the org's plan does not allow.
type RefusedError = account.RefusedError

// The states of an org, from the best to the worst.
const (
	Active      = account.Active
	Trial       = account.Trial
	Grace       = account.Grace
	Paused      = account.Paused
	ReadOnly    = account.ReadOnly
	DeletionDue = account.DeletionDue
	Inactive    = account.Inactive
)

// The states of a module.
const (
	ModuleOn     = account.ModuleOn
	ModuleOff    = account.ModuleOff
	ModuleLocked = account.ModuleLocked
)

// The causes of a refusal, named as they appear in a problem's code.
const (
	InvalidKey      = account.InvalidKey
	BillingRequired = account.BillingRequired
	ModuleDisabled  = account.ModuleDisabled
	RateLimited     = account.RateLimited
	QuotaExceeded   = account.QuotaExceeded
	Unavailable     = account.Unavailable
)

// The statuses that [Engine.Follow] tells from the others.
const (
	SubscriptionEnded = account.SubscriptionEnded
	CollectionPaused  = account.CollectionPaused
)

const (
	// RatePolicy is the name of the rate limit among a request's standings.
	RatePolicy = account.RatePolicy
	// AuditKind is the kind of the documents that hold an [AuditEntry].
	AuditKind = account.AuditKind
	// CreditWindow starts the name of every grant's window.
	CreditWindow = account.CreditWindow
	// MaxGrants bounds an org's live grants.
	MaxGrants = account.MaxGrants
)

// What a call names that does not exist.
var (
	ErrUnknownOrg      = account.ErrUnknownOrg
	ErrUnknownKey      = account.ErrUnknownKey
	ErrUnknownOverride = account.ErrUnknownOverride
	ErrUnknownGrant    = account.ErrUnknownGrant
	ErrUnknownCustomer = account.ErrUnknownCustomer
)

var (
	// ErrKeyReused means that an idempotency key came again with another request.
	ErrKeyReused = account.ErrKeyReused
	// ErrOutdated means that the document given to [Engine.Record] was not the next
	// version of the stored one.
	ErrOutdated = account.ErrOutdated
)

// ByStripe is behind the changes that come from Stripe.
var ByStripe = account.ByStripe

// Entitle is the one place where a catalog, an account and a time become
// rights. It reads nothing else, and changes nothing.
func Entitle(cat *catalog.Catalog, a *Account, now time.Time) *Entitlements {
	return account.Entitle(cat, a, now)
}

// LooksLikeKey tells Tollgate's keys from credentials meant for an upstream.
func LooksLikeKey(value []byte) bool { return account.LooksLikeKey(value) }

// NotInCatalog refuses a name, and suggests the nearest of those known.
func NotInCatalog[T any](field, name string, known []T, nameOf func(T) string) error {
	return account.NotInCatalog(field, name, known, nameOf)
}
