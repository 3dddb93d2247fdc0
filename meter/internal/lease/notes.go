package lease

import (
	"iter"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
)

// The head of each of these notes starts with the lease's number.
const (
	tagOpened = 'O' // the window's end in Unix seconds; a rolling one's span in ms; then "holder org meter window"
	tagSpent  = 'S' // the allowance's revision, since and units; the running total; then its cap
	tagClosed = 'C'
)

// Notes are what leases have to tell the journal, in one record.
type Notes struct {
	text      []byte
	ends      []int
	described []*record
	closed    []int64
}

// Reset keeps the memory of the notes.
func (n *Notes) Reset() {
	clear(n.described)
	n.text, n.ends, n.described, n.closed = n.text[:0], n.ends[:0], n.described[:0], n.closed[:0]
}

// Empty reports whether there is nothing to journal.
func (n *Notes) Empty() bool { return len(n.ends) == 0 }

// All yields each note.
func (n *Notes) All() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i, from := 0, 0; i < len(n.ends) && yield(n.text[from:n.ends[i]]); i++ {
			from = n.ends[i]
		}
	}
}

// Written is the input that says that the notes are in the journal, no earlier than in a segment.
func (n *Notes) Written(segment int64) {
	for _, r := range n.described {
		r.segment = segment
	}
}

func (n *Notes) add(tag byte, head note.Head, texts ...string) {
	n.text = note.Start(n.text, tag, head)
	for i, text := range texts {
		if i > 0 {
			n.text = append(n.text, ' ')
		}
		n.text = append(n.text, text...)
	}
	n.ends = append(n.ends, len(n.text))
}

func (n *Notes) spent(lease int64, a *counter.Allowance, total int64) {
	n.add(tagSpent, note.Head{lease, a.Revision, a.SinceMilli, a.Units, total}, a.Cap)
}

func (n *Notes) close(lease int64) {
	n.add(tagClosed, note.Head{lease})
	n.closed = append(n.closed, lease)
}

// Unclosed are a run's leases whose end the journal did not take. A later run would state
// their totals again, which is harmless only until the store is rebuilt from the ledger.
type Unclosed []int64

// Add takes in notes that could not be written.
func (u *Unclosed) Add(failed *Notes) { *u = append(*u, failed.closed...) }

// Close notes their ends again, as a checkpoint must.
func (u *Unclosed) Close(notes *Notes) {
	for _, lease := range *u {
		notes.close(lease)
	}
	*u = nil
}

// describe adds all that a later run needs to know of a lease.
func (n *Notes) describe(r *record, holder string, name counter.Counter, life counter.Lifetime) {
	var ends int64
	if !life.Ends.IsZero() {
		ends = life.Ends.Unix()
	}
	n.add(tagOpened, note.Head{r.number, ends, life.Span.Milliseconds()}, holder, name.Org, name.Meter, name.Window)
	for i := range r.spent {
		n.spent(r.number, &r.spent[i].Allowance, r.spent[i].Total)
	}
	n.described = append(n.described, r)
}

// describeOnce must not describe a lease twice in a record, since that starts its totals afresh.
func (m *Machine) describeOnce(l *lease, notes *Notes) {
	if l.segment == 0 && !slices.Contains(notes.described, &l.record) {
		notes.describe(&l.record, m.node.Holder, m.counterOf(l), l.source.Lifetime)
	}
}

// Describe notes the leases that no journal segment from a given one on describes.
func (m *Machine) Describe(from int64, notes *Notes) {
	for _, l := range m.leases {
		if l.segment < from {
			notes.describe(&l.record, m.node.Holder, m.counterOf(l), l.source.Lifetime)
		}
	}
}

// Restart starts every lease's totals again, for a store that is about to be rebuilt
// from a ledger that has all of them. No round may be under way. It returns the
// claims that keep room in that store for the requests in flight.
func (m *Machine) Restart(now time.Time, notes *Notes) (inFlight []counter.Claim) {
	for _, l := range m.leases {
		l.spent, l.unsettled, l.recalled, l.answered, l.lastUsed = nil, false, 0, 0, 0
		if l.held = l.kept; l.source.holds() {
			l.held = l.reserved
		}
		if l.held > 0 {
			l.seq++
			c := l.statement(m.node.Holder, m.counterOf(l), l.source.Lifetime, l.seq, now)
			c.Keep = l.held
			inFlight = append(inFlight, c)
		}
		l.void()
		l.due = true
		notes.describe(&l.record, m.node.Holder, m.counterOf(l), l.source.Lifetime)
	}
	return inFlight
}
