package align

import (
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// standInFor names the holder that has a retired one's unsettled units on a rolling
// counter. The journal has them under other leaving times, so as part of the retired
// holder's own totals they would count again when that is replayed.
func standInFor(holder string) string { return "retired:" + holder }

// Contenders lists the holders, other than the dead ones, that may have spent the units
// that [Figures.Retire] would give to those. The ledger does not say whose a unit is, so
// if one of these has yet to settle, a retirement would count its units twice.
func (fs *Figures) Contenders(f *Figure, r *counter.Reading, dead func(counter.Holder) bool) (names []string) {
	retiring := slices.ContainsFunc(r.Holders, func(h counter.Holder) bool { return h.Held > 0 && dead(h) })
	if !retiring || total(fs.unsettled(f, r)) == 0 {
		return nil
	}
	for _, h := range r.Holders {
		if h.Held > 0 && !dead(h) {
			names = append(names, h.Name)
		}
	}
	return names
}

// Retire returns the claims that end dead holders' holdings on a counter, and how many
// units they give back. The reading must be later than the figures by the time that
// living nodes take to settle. What the ledger then has beyond the counter was spent
// from those holdings, and is added to their totals, or on a rolling counter to a
// stand-in's. So a dead node's journal can still be replayed, followed by [Reinstate],
// and nothing counts twice.
func (fs *Figures) Retire(f *Figure, r *counter.Reading, dead func(counter.Holder) bool) (claims []counter.Claim, freed int64) {
	missing := fs.unsettled(f, r)
	for _, h := range r.Holders {
		if h.Held == 0 || !dead(h) {
			continue
		}
		c := counter.Claim{Counter: f.Counter, Holder: h.Name, Lease: h.Lease, Seq: h.Seq, Amends: true, Spent: slices.Clone(h.Spent)}
		f.Stamp(&c, fs.now)
		slices.SortStableFunc(c.Spent, func(a, b counter.Spending) int { return counter.Compare(a.Allowance, b.Allowance) })
		spender := &c
		if f.Span > 0 {
			earlier, _ := holderOf(r, standInFor(h.Name))
			spender = new(standInClaim(&c))
			spender.Spent = slices.Clone(earlier.Spent)
		}
		left := h.Held
		for i := range missing {
			units := min(left, missing[i].Total)
			add(&spender.Spent, missing[i].Allowance, units)
			left, missing[i].Total = left-units, missing[i].Total-units
		}
		if spender != &c && left < h.Held {
			claims = append(claims, *spender) // first, so that the units are never free in between
		}
		claims, freed = append(claims, c), freed+left
	}
	return claims, freed
}

// standInClaim is an empty claim by the stand-in for another claim's holder.
func standInClaim(c *counter.Claim) counter.Claim {
	return counter.Claim{Counter: c.Counter, TTL: c.TTL, NowMilli: c.NowMilli, Holder: standInFor(c.Holder), Lease: 1, Seq: 1, Amends: true}
}

// Reinstate takes a claim that was replayed from a journal, and a reading of its counter.
// If the holder had been retired, it returns the claims that take its stand-in's units off.
func Reinstate(replayed *counter.Claim, r *counter.Reading) []counter.Claim {
	if h, _ := holderOf(r, standInFor(replayed.Holder)); len(h.Spent) == 0 {
		return nil
	}
	emptying := standInClaim(replayed)
	emptying.Replaces = true
	return []counter.Claim{emptying, standInClaim(replayed)} // the second lets the counter forget it
}

// unsettled is what the ledger has and the counter has not heard of. The counter may
// have merged old runs, so only their sum is sure, and the newest get the difference.
func (fs *Figures) unsettled(f *Figure, r *counter.Reading) (missing []counter.Spending) {
	if f.Span > 0 { // when they were used is not known, so they stay for the whole window
		taken, settled := counter.Expiries(f.Taken), counter.Expiries(r.Runs)
		taken.Age(fs.now)
		settled.Age(fs.now)
		return []counter.Spending{{Allowance: counter.Leaving(fs.now, f.Span, false), Total: max(0, total(taken)-total(settled))}}
	}
	settled := slices.Clone(r.Runs)
	moves, _ := holderOf(r, movingHolder)
	for _, s := range moves.Spent {
		add(&settled, s.Allowance, -s.Total)
	}
	rest := total(f.Taken) - total(settled)
	for _, s := range slices.Backward(f.Taken) {
		if s.Total = min(rest, s.Total-totalIn(settled, s.Allowance)); s.Total > 0 {
			missing, rest = append(missing, s), rest-s.Total
		}
	}
	return missing
}
