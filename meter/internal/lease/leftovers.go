package lease

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
)

// finalSeq outranks any claim that a dead run may still have on the wire.
const finalSeq = 1 << 52

// Leftovers are the leases that earlier runs did not close, by number. Numbers start
// again with each run, but a run opens leases only after it has settled those before it.
type Leftovers map[int64]*leftover

type leftover struct {
	record
	holder string
	name   counter.Counter
	life   counter.Lifetime
}

// Read takes in the journal's next note, and reports whether that was a lease's.
func (left Leftovers) Read(text []byte) (mine bool, err error) {
	tag, head, r := note.Open(text)
	if r.Err != nil {
		return false, r.Err
	}
	switch number := head[0]; tag {
	case tagOpened:
		names := strings.Split(string(r.Rest), " ")
		if len(names) != 4 {
			return true, note.ErrUnreadable
		}
		l := &leftover{record: record{number: number}, holder: names[0], name: counter.Counter{Org: names[1], Meter: names[2], Window: names[3]}}
		if l.life.Span = time.Duration(head[2]) * time.Millisecond; head[1] != 0 {
			l.life.Ends = time.Unix(head[1], 0)
		}
		left[number] = l
	case tagSpent:
		if l := left[number]; l != nil { // otherwise a later segment describes it again
			l.spending(counter.Allowance{Revision: head[1], SinceMilli: head[2], Units: head[3], Cap: string(r.Rest)}).Total = head[4]
		}
	case tagClosed:
		delete(left, number)
	default:
		return false, nil
	}
	return true, nil
}

// Spend adds what a dead run had intended to spend, and notes the new totals.
func (left Leftovers) Spend(debits []Debit, notes *Notes) {
	for _, d := range debits {
		if l := left[d.Lease]; l != nil {
			l.spending(d.Allowance).Total += d.Total
			notes.describe(&l.record, l.holder, l.name, l.life)
		}
	}
}

// Restart is [Machine.Restart] for one of these leases.
func (left Leftovers) Restart(number int64, notes *Notes) {
	l := left[number]
	l.spent = nil
	notes.describe(&l.record, l.holder, l.name, l.life)
}

// Claims tell the store exactly what the dead runs spent, which frees the rest of what they held.
func (left Leftovers) Claims(now time.Time) (claims []counter.Claim) {
	for _, number := range slices.Sorted(maps.Keys(left)) {
		if l := left[number]; !l.life.Over(now) {
			claims = append(claims, l.statement(l.holder, l.name, l.life, finalSeq, now))
		}
	}
	return claims
}

// LatestSince is that of the newest terms that the dead runs spent under, or the zero time.
func (left Leftovers) LatestSince() (since time.Time) {
	for _, l := range left {
		for _, s := range l.spent {
			if at := time.UnixMilli(s.Allowance.SinceMilli); l.life.Span == 0 && at.After(since) {
				since = at
			}
		}
	}
	return since
}

// Close follows the claims. A later run must not state these totals again, since a
// store that was rebuilt meanwhile has them already, under another name.
func (left Leftovers) Close(number int64, notes *Notes) { notes.close(number) }
