package reconcile

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/billing/internal/eventpage"
	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/rollup"
)

// What paid for a unit, in the order in which an org uses them.
type payer int

const (
	allowance payer = iota
	credits
	overage
	nobody // it is over a cap
)

// A share is the part of a tally that lies in one period.
type share struct {
	meter.Placement
	last int64 // Unix seconds of the tally's latest event
}

// A piece is units of one tally with one payer, used from first to last.
type piece struct {
	tally       *rollup.Tally
	payer       payer
	quantity    int64
	first, last time.Time
}

// pieces lists a meter's usage in the order in which it happened.
func (s *statement) pieces(name string) (pieces []piece) {
	for i := range s.ours.Uses {
		u := &s.ours.Uses[i]
		add := func(by payer, quantity int64) {
			if u.Meter == name && quantity > 0 {
				first, _ := eventpage.Begins(&u.Tally)
				pieces = append(pieces, piece{&u.Tally, by, quantity, first, unix(u.Last)})
			}
		}
		add(allowance, u.Included)
		add(credits, u.Credited)
		add(overage, u.Billable)
		add(nobody, u.OverCap)
	}
	slices.SortStableFunc(pieces, func(a, b piece) int {
		x, y := a.tally.Terms, b.tally.Terms
		return cmp.Or(cmp.Compare(x.Revision, y.Revision), cmp.Compare(x.SinceMilli, y.SinceMilli), cmp.Compare(a.payer, b.payer))
	})
	return pieces
}

func (s *statement) placeUsage(ctx context.Context, span rollup.Range) error {
	for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(slices.Collect(maps.Values(s.meters))...)))) {
		pieces, err := s.splitAtEdges(ctx, name, span)
		if err != nil {
			return err
		}
		pieces = slices.DeleteFunc(pieces, func(c piece) bool { return c.last.Before(s.since) })
		for _, c := range pieces { // only units past the allowance call for a period where there is none
			if c.payer >= overage && s.periodOf(c) == nil {
				s.periodFor(c.tally.Terms.BillAs, c.last)
			}
		}
		for _, c := range pieces {
			if p := s.periodOf(c); p != nil {
				p.add(c)
			}
		}
	}
	return nil
}

// periodOf puts usage that was billed on no Stripe meter with any that its meter has.
func (s *statement) periodOf(c piece) *period {
	for _, p := range s.periods {
		billAs := c.tally.Terms.BillAs
		belongs := p.StripeMeter == billAs || (billAs == "" && slices.Contains(s.meters[p.StripeMeter], c.tally.Meter))
		if belongs && !c.last.Before(p.usageStart) && c.last.Before(p.usageEnd) {
			return p
		}
	}
	return nil
}

func (p *period) add(c piece) {
	key := eventpage.TallyKey{Meter: c.tally.Meter, Terms: c.tally.TermsID}
	part := p.shares[key]
	switch p.Used += c.quantity; c.payer {
	case allowance:
		p.Included, part.Included = p.Included+c.quantity, part.Included+c.quantity
	case credits:
		p.Credited, part.Credited = p.Credited+c.quantity, part.Credited+c.quantity
	case overage:
		p.Billable, part.Billable = p.Billable+c.quantity, part.Billable+c.quantity
	case nobody:
		p.OverCap, part.OverCap = p.OverCap+c.quantity, part.OverCap+c.quantity
	}
	part.last = c.tally.Last
	p.shares[key] = part
}

// splitAtEdges splits the pieces that may span the edge of a period. A renewal
// needs none of this, but Stripe also starts a period at a moment of its own: at
// a change of price, or for an org whose anchor is not known.
func (s *statement) splitAtEdges(ctx context.Context, name string, span rollup.Range) ([]piece, error) {
	var edges []time.Time
	for _, p := range s.periods {
		if p.overlaps(span) && slices.Contains(s.meters[p.StripeMeter], name) {
			edges = append(edges, p.usageStart, p.usageEnd)
		}
	}
	slices.SortFunc(edges, time.Time.Compare)
	pieces := s.pieces(name)
	for _, edge := range edges {
		spans := func(c piece) bool { return c.first.Before(edge) && !c.last.Before(edge) }
		if !slices.ContainsFunc(pieces, spans) {
			continue
		}
		before, err := s.usedBefore(ctx, name, edge)
		if err != nil {
			return nil, err
		}
		for _, c := range pieces {
			if c.last.Before(edge) {
				before -= c.quantity
			}
		}
		var split []piece
		for _, c := range pieces {
			if early := c; spans(c) {
				early.quantity, early.last = max(0, min(before, c.quantity)), edge.Add(-time.Second)
				before, c.quantity, c.first = before-early.quantity, c.quantity-early.quantity, edge
				split = append(split, early)
			}
			split = append(split, c)
		}
		pieces = slices.DeleteFunc(split, func(c piece) bool { return c.quantity == 0 })
	}
	return pieces, nil
}

// usedBefore is as exact as the detail that retention has left.
func (s *statement) usedBefore(ctx context.Context, name string, edge time.Time) (int64, error) {
	var report rollup.UsageReport
	var err error
	for _, step := range []time.Duration{time.Second, time.Minute, time.Hour, 24 * time.Hour} {
		report, err = rollup.Usage(ctx, s.cfg.Ledger, rollup.UsageQuery{
			Org: s.account.Org, Meter: name, Range: rollup.Range{From: unix(0), To: edge.Truncate(step)},
		})
		if _, dropped := errors.AsType[*rollup.QueryError](err); !dropped {
			break
		}
	}
	return report.Total, err
}
