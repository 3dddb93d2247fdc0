package admit

import (
	"strconv"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/rollup"
)

const (
	// The head of an intent has its document's version, and how many events and debits
	// it has. Then come its attempt, the document's kind, id and body, and each event;
	// each debit's lease, allowance and units; and, since format 2, each debit's cap.
	tagIntent = 'I'
	// TagResolved is followed by an attempt, whose notes it cancels.
	TagResolved = 'R'
)

// An Intent is what a ticket will count, journaled ahead for a run that may die
// first. The next run counts it, unless a Settle or Cancel has resolved it.
type Intent struct {
	Attempt string
	// Condition is a document that must be stored for it to count, or zero.
	Condition rollup.Document
	Events    []rollup.Event
	Debits    []lease.Debit

	note    []byte
	segment int64 // the journal's that has the note
}

// Promise journals that the charges which are still reserved cost at least their reservation.
func (t *Ticket) Promise(use Use) error {
	if t.intent != nil || !t.Reserved() {
		return nil
	}
	return t.Intend(use, &Intent{Attempt: t.gate.Holder + strconv.FormatInt(t.gate.serial.Add(1), 10)})
}

// Intend fills in what the ticket has reserved, and journals it.
func (t *Ticket) Intend(use Use, in *Intent) (err error) {
	t.gate.step(t.org, &t.fx, func(m *lease.Machine) {
		in.Debits = m.Intend(&t.Request, &t.fx.Notes)
		t.Events(t.eventFor(use), func(e *rollup.Event) { in.Events = append(in.Events, *e) })
		if len(in.Events) == 0 {
			return
		}
		in.note = in.encode()
		if err = t.gate.writeIntent(in, &t.fx); err == nil {
			t.intent, t.org.State.intents = in, nilmap.With(t.org.State.intents, in, struct{}{})
		}
	})
	return err
}

func (g *Gate) writeIntent(in *Intent, fx *effects) error {
	segment := g.Journal.Segment()
	fx.record.AddNote(in.note)
	err := g.write(fx)
	if err == nil {
		in.segment = segment
	}
	return err
}

// dropIntent is part of a step.
func (t *Ticket) dropIntent() {
	if t.intent != nil {
		delete(t.org.State.intents, t.intent)
		t.intent = nil
	}
}

// NoteResolved says that a later run has nothing to do for an attempt.
func NoteResolved(r *rollup.Record, attempt string) {
	r.AddNote(append(note.Start(nil, TagResolved, note.Head{}), attempt...))
}

func (in *Intent) encode() []byte {
	doc := &in.Condition
	b := note.Start(make([]byte, 0, 512), tagIntent, note.Head{doc.Version, int64(len(in.Events)), int64(len(in.Debits))})
	for _, text := range []string{in.Attempt, doc.Kind, doc.ID, doc.Body} {
		b = note.AppendText(b, text)
	}
	for i := range in.Events {
		event, _ := in.Events[i].MarshalBinary() // it cannot fail
		b = note.AppendText(b, event)
	}
	for _, d := range in.Debits {
		b = note.AppendNumbers(b, d.Lease, d.Allowance.Revision, d.Allowance.SinceMilli, d.Allowance.Units, d.Total)
	}
	for _, d := range in.Debits {
		b = note.AppendText(b, d.Allowance.Cap)
	}
	return b
}

func readIntent(head note.Head, r *note.Reader) (*Intent, error) {
	in := &Intent{Attempt: string(r.Text())}
	in.Condition = rollup.Document{Version: head[0], Kind: string(r.Text()), ID: string(r.Text()), Body: string(r.Text())}
	for i := int64(0); i < head[1] && r.Err == nil; i++ {
		var event rollup.Event
		if err := event.UnmarshalBinary(r.Text()); err != nil {
			return nil, err
		}
		in.Events, in.Condition.Scope = append(in.Events, event), event.Org
	}
	for i := int64(0); i < head[2] && r.Err == nil; i++ {
		in.Debits = append(in.Debits, lease.Debit{Lease: r.Number(), Spending: counter.Spending{
			Allowance: counter.Allowance{Revision: r.Number(), SinceMilli: r.Number(), Units: r.Number()}, Total: r.Number(),
		}})
	}
	for i := 0; i < len(in.Debits) && len(r.Rest) > 0; i++ {
		in.Debits[i].Allowance.Cap = string(r.Text())
	}
	if len(in.Events) == 0 {
		return nil, note.ErrUnreadable
	}
	return in, r.Err
}
