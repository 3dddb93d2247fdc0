package admit

import (
	"strings"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
	"github.com/tollgate-gw/tollgate/meter/internal/lease"
	"github.com/tollgate-gw/tollgate/meter/internal/note"
	"github.com/tollgate-gw/tollgate/rollup"
)

// Leftovers are the leases and intents that earlier runs did not finish.
type Leftovers struct {
	Leases  lease.Leftovers
	Intents map[string]*Intent // by attempt
}

// NewLeftovers has read no note.
func NewLeftovers() Leftovers { return Leftovers{lease.Leftovers{}, map[string]*Intent{}} }

// Read takes in the journal's next note.
func (left Leftovers) Read(text []byte) error {
	if mine, err := left.Leases.Read(text); mine || err != nil {
		return err
	}
	switch tag, head, r := note.Open(text); tag {
	case tagIntent:
		in, err := readIntent(head, r)
		if err == nil {
			left.Intents[in.Attempt] = in
		}
		return err
	case TagResolved:
		delete(left.Intents, string(r.Rest))
		return nil
	default:
		return note.ErrUnreadable
	}
}

// Finish counts an earlier run's intent, as that run would have, in one record with what it is given.
func (g *Gate) Finish(left Leftovers, in *Intent, record rollup.Record) error {
	fx := effects{record: record}
	for i := range in.Events {
		fx.record.AddEvent(&in.Events[i])
	}
	NoteResolved(&fx.record, in.Attempt)
	left.Leases.Spend(in.Debits, &fx.Notes)
	return g.write(&fx)
}

// Recover tells the store exactly what earlier runs spent, which frees the rest of
// what they held. Their intents must be finished, and their other notes written again.
func (g *Gate) Recover(left Leftovers, keepFrom int64, claimAll func([]counter.Claim) error) error {
	claims := left.Leases.Claims(g.Now())
	if err := claimAll(claims); err != nil {
		return err
	}
	var fx effects
	for number := range left.Leases {
		left.Leases.Close(number, &fx.Notes)
		_ = g.write(&fx) // the journal reports its own trouble, and a node must start on a full disk
	}
	for _, c := range claims {
		g.Accounts.Agenda.Nudge(c.Counter.Org) // its count may have passed a threshold
		if strings.HasPrefix(c.Counter.Window, counter.LotPrefix) {
			g.Misplaced(c.Counter.Org)
		}
	}
	if len(claims) > 0 {
		g.Log.Info("settled the leases that the last run left open", "leases", len(claims))
	}
	g.keep.Store(keepFrom)
	g.Journal.KeepFrom(keepFrom)
	return nil
}
