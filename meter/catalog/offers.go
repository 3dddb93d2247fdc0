package catalog

import (
	"slices"
	"time"
)

// An Expiry moves an org to another plan some time after it joined this one.
// Following Into from plan to plan always comes to an end.
type Expiry struct {
	After time.Duration
	Into  *Plan
}

// A PlanValue is a plain fact about a plan that the business's app reads and
// Tollgate does not enforce. It is JSON: a number, true, false or a string.
type PlanValue string

// MarshalJSON writes the value as it is.
func (v PlanValue) MarshalJSON() ([]byte, error) { return []byte(v), nil }

// UnmarshalJSON keeps the value as it is.
func (v *PlanValue) UnmarshalJSON(b []byte) error {
	*v = PlanValue(b)
	return nil
}

// An AddOn is bought in some quantity on top of a plan.
type AddOn struct {
	Name string
	// Plans are those on which it can be bought and has effect: all by default.
	// Each of them has a quota for every meter in Adds.
	Plans []*Plan
	// Adds is what one of it adds to a meter's limit, from 1 to MaxQuantity.
	Adds    map[string]int64
	Modules []string
	// An add-on with a Bundle is a slot: it adds 1 to the gauge SlotOf, and
	// brings units of other gauges for the children of the holding bound to it.
	// No gauge both has slots and is in a bundle.
	SlotOf string
	Bundle map[string]int64
	// Max is the largest quantity: from 1 to MaxAddOns, which is the default.
	Max int64

	StripePrices []Price
}

// MaxAddOns keeps a quantity times what it adds within an int64.
const MaxAddOns int64 = 100_000

// AddOn returns the add-on with this name, or nil.
func (c *Catalog) AddOn(name string) *AddOn {
	for _, a := range c.AddOns {
		if a.Name == name {
			return a
		}
	}
	return nil
}

// HasSlots reports whether any add-on is a slot of this gauge.
func (c *Catalog) HasSlots(m *Meter) bool {
	return slices.ContainsFunc(c.AddOns, func(a *AddOn) bool { return a.SlotOf == m.Name })
}

// A Countdown runs for each holding that is past its gauge's limit. A step of 0
// never comes. Without any, such a holding is read-only at once.
type Countdown struct {
	LockAfter, ArchiveAfter time.Duration
}

// Runs reports whether the countdown has a step.
func (c Countdown) Runs() bool { return c != Countdown{} }

// Roles says which roles of an org's members may do what. Roles are the
// business's own names. By default owner and admin may do both.
type Roles struct {
	SeeBilling    []string // includes every role in ChangeBilling
	ChangeBilling []string
}

// Lifecycle holds the lengths of an account's states, and what they allow.
type Lifecycle struct {
	Trial *Trial // nil for none
	// PaymentGrace is how long access lasts after a payment fails: 10d by default.
	PaymentGrace time.Duration
	// CancelGrace is how long it lasts after a subscription ends: 0 by default.
	CancelGrace time.Duration
	// Retention is how long an org whose subscription has ended stays read-only
	// before it is due for deletion. 0, the default, means for ever.
	Retention time.Duration
	// MaxPause is the longest pause: 90d by default.
	MaxPause time.Duration
	ReadOnly ReadOnly
}

// A Trial is what an org gets when it is created without a plan.
type Trial struct {
	Plan    *Plan
	Length  time.Duration
	Without []string // modules of the plan that the trial lacks
	Then    *Plan    // where the org goes afterwards; nil for read-only
}

// ReadOnly says what stays open to an org that has lapsed or is paused.
type ReadOnly struct {
	// Methods pass, in upper case: GET, HEAD and OPTIONS by default.
	Methods []string
	// Modules are open to those methods: all by default. A route that needs no
	// module is open to them too.
	Modules []string
	// Writable modules are open to every method, so that an org can still pay.
	Writable []string
}
