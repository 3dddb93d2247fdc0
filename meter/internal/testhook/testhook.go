// Package testhook lets the tests of meter's parts reach into an engine, which
// exports none of this.
package testhook

import "context"

// Hooks drive one engine by hand.
type Hooks struct {
	// Halt stops it as a crash would: it settles nothing.
	Halt func()
	// Tick is one second of housekeeping, now.
	Tick func()
	// Sweep is the timed re-reading of accounts, now.
	Sweep func(context.Context) error
	// ReviewOffer is the timed look at the fleet's catalog, now.
	ReviewOffer func(context.Context)
	// Doubt puts an org's counters in doubt, as an audit would.
	Doubt func(org string)
	// Align looks at every org whose counters are in doubt, now.
	Align func(context.Context) error
	// OpenLeases counts the orgs that have any.
	OpenLeases func() int
	// Quiet reports whether no org has a round queued or under way.
	Quiet func() bool
	// Away reports whether the last round trip failed.
	Away func() bool
}

// Of gives the hooks of a *meter.Engine. That package sets it.
var Of func(engine any) Hooks
