package meter

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/repair"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Leases leave notes in the journal, from which the next run settles what this
// one could not. A note is a tag, the lease's number and four more varints,
// which are 0 where unused:
//
//	opened   the window's end in Unix seconds; a rolling one's span in ms; then "holder org meter window"
//	spent    the allowance's revision, since and units; the running total
//	closed
//	intent   see intent.note
//	batch    see batch.note
//	counted  of no lease; then "attempt org", for a batch's events of one org
//	resolved of no lease; then the attempt of an intent or a batch
const (
	tagOpened   = 'O'
	tagSpent    = 'S'
	tagClosed   = 'C'
	tagIntent   = 'I'
	tagBatch    = 'B'
	tagCounted  = 'P'
	tagResolved = 'R'

	// finalSeq outranks any claim that a dead run may still have on the wire.
	finalSeq = 1 << 52
)

var errBadNote = errors.New("unreadable lease note")

func startNote(note []byte, tag byte, numbers [5]int64) []byte {
	return appendNumbers(append(note[:0], tag), numbers[:]...)
}

func appendNumbers(note []byte, numbers ...int64) []byte {
	for _, n := range numbers {
		note = binary.AppendVarint(note, n)
	}
	return note
}

func readNumbers(note []byte, numbers []int64) (rest []byte, err error) {
	for i := range numbers {
		var size int
		if numbers[i], size = binary.Varint(note); size <= 0 {
			return nil, errBadNote
		}
		note = note[size:]
	}
	return note, nil
}

// describe adds all that a replay needs to know of a lease. It writes
// in note and returns it for reuse.
func (l *lease) describe(r *rollup.Record, note []byte, holder string) []byte {
	var ends int64
	if !l.ends.IsZero() {
		ends = l.ends.Unix()
	}
	note = startNote(note, tagOpened, [5]int64{l.number, ends, l.span.Milliseconds()})
	note = append(note, l.holderOn(holder)+" "+l.counter.Org+" "+l.counter.Meter+" "+l.counter.Window...)
	r.AddNote(note)
	for _, s := range l.spent {
		noteSpent(r, l.number, s.Allowance, s.Total)
	}
	return note
}

func noteSpent(r *rollup.Record, lease int64, a Allowance, total int64) {
	r.AddNumbers(tagSpent, lease, a.Revision, a.SinceMilli, a.Units, total)
}

func noteClosed(r *rollup.Record, lease int64) { r.AddNumbers(tagClosed, lease, 0, 0, 0, 0) }

// A leftLease is one that an earlier run did not close.
type leftLease struct {
	lease
	holder string
}

// leftovers are what earlier runs did not finish. Lease numbers start again with
// each run, but a run opens leases only after it has settled those before it.
type leftovers struct {
	leases  map[int64]*leftLease
	intents map[string]*intent
	batches map[string]*batch
}

func newLeftovers() leftovers {
	return leftovers{map[int64]*leftLease{}, map[string]*intent{}, map[string]*batch{}}
}

func (left leftovers) read(note []byte) error {
	if len(note) == 0 {
		return errBadNote
	}
	var numbers [5]int64
	rest, err := readNumbers(note[1:], numbers[:])
	if err != nil {
		return err
	}
	number := numbers[0]
	switch note[0] {
	case tagOpened:
		names := strings.Split(string(rest), " ")
		if len(names) != 4 {
			return errBadNote
		}
		l := &leftLease{holder: names[0], lease: lease{number: number, counter: Counter{Org: names[1], Meter: names[2], Window: names[3]}}}
		if ends := numbers[1]; ends != 0 {
			l.ends = time.Unix(ends, 0)
		}
		l.span, l.seq = time.Duration(numbers[2])*time.Millisecond, finalSeq
		left.leases[number] = l
	case tagSpent:
		if l := left.leases[number]; l != nil { // otherwise a later segment describes it again
			l.spending(Allowance{Revision: numbers[1], SinceMilli: numbers[2], Units: numbers[3]}).Total = numbers[4]
		}
	case tagClosed:
		delete(left.leases, number)
	case tagIntent:
		in, err := readIntent(numbers, rest)
		if err != nil {
			return err
		}
		left.intents[in.attempt] = in
	case tagBatch:
		b, err := readBatch(numbers, rest)
		if err != nil {
			return err
		}
		left.batches[b.attempt] = b
	case tagCounted:
		attempt, org, _ := strings.Cut(string(rest), " ")
		if b := left.batches[attempt]; b != nil {
			b.counted = nilmap.With(b.counted, org, true)
		}
	case tagResolved:
		delete(left.batches, string(rest))
		delete(left.intents, string(rest))
	default:
		return errBadNote
	}
	return nil
}

// recoverLeases tells the store exactly what a dead run spent, which frees the
// rest of what it held.
func (e *Engine) recoverLeases(ctx context.Context, left leftovers) error {
	for _, in := range left.intents {
		if err := e.finish(ctx, in, left.leases); err != nil {
			return err
		}
	}
	now := e.now()
	var claims []Claim
	for _, number := range slices.Sorted(maps.Keys(left.leases)) {
		if l := left.leases[number]; l.ends.IsZero() || now.Before(l.ends.Add(counterGrace)) {
			claims = append(claims, l.statement(l.holder, now))
		}
	}
	if err := repair.ClaimAll(ctx, e.store, claims); err != nil {
		return err
	}
	for _, c := range claims {
		e.agenda.Nudge(c.Counter.Org) // its count may have passed a threshold
	}
	if len(claims) > 0 {
		e.log.Info("settled the leases that the last run left open", "leases", len(claims))
	}
	keep := e.journal.Segment()
	if err := e.adoptBatches(left.batches); err != nil {
		return err
	}
	e.keep.Store(keep)
	e.journal.KeepFrom(keep)
	return nil
}
