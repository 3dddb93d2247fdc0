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

// A Document is one version of a piece of state, such as an account or a
// report. The ledger keeps every version that was journaled.
type Document struct {
	Scope   string // the org that owns it, or empty for the whole installation
	Kind    string
	ID      string
	Version int64 // counts from 1
	Body    string
}
