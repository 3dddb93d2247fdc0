// Package rollup keeps what happened and answers questions about it.
//
// A node appends each [Event] to its [Journal] before the reply leaves. The
// [Shipper] copies the journal into a [Ledger], as raw events and as totals,
// and [Usage] reads those totals back. Every row has an identity that comes
// from its place in the journal, so shipping it twice changes nothing.
package rollup

import "time"

// An Event is one use of one meter by one org.
type Event struct {
	Time     time.Time // when the use was admitted; kept to the microsecond
	Org      string
	Meter    string
	Quantity int64
	Route    string
	Key      string // the key's id, never the key
	Status   int
	Request  string // the X-Request-Id, or the idempotency key
	Metadata string // a JSON object, or empty
	Terms    Terms
}

// Terms are what was in force for an org's meter when an event happened. Each
// event carries its own, so no later change to a plan or an account can make
// it billable, or free, in hindsight. Times are Unix seconds unless named.
type Terms struct {
	// Revision (the account's version) and then SinceMilli order an org's
	// terms. One set of terms never spans the edge of a counted window.
	Revision   int64
	SinceMilli int64
	// Counted names the windows whose counters took the event, with a comma
	// between them. It uses up an allowance in those and no others.
	Counted string

	// BillAs names the billing meter that takes the units past Allowance in
	// the window. It is empty, like the fields below, when nothing is billed.
	BillAs      string
	Allowance   int64
	Window      string // one of Counted
	WindowStart int64
	PeriodStart int64 // of the subscription's billing month; 0 when there is none
}

// A Document is one version of a piece of state, such as an account or a
// report. The ledger keeps every version that was journaled.
type Document struct {
	Scope   string // the org that owns it, or empty for the whole installation
	Kind    string
	ID      string
	Version int64 // counts from 1
	Body    string
}
