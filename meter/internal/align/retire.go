package align

import (
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// Retire returns the claims that end dead holders' holdings on a counter, and how many
// units they give back. The reading must be later than the figures by the time that
// living nodes take to settle. What the ledger then has beyond the counter was spent
// from those holdings, and is added to their totals. So a dead node's journal can
// still be replayed, and nothing counts twice.
func (fs *Figures) Retire(f *Figure, r *counter.Reading, dead func(counter.Holder) bool) (claims []counter.Claim, freed int64) {
	missing := fs.unsettled(f, r)
	for _, h := range r.Holders {
		if h.Held == 0 || !dead(h) {
			continue
		}
		c := counter.Claim{Counter: f.Counter, Holder: h.Name, Lease: h.Lease, Seq: h.Seq, Amends: true, Spent: slices.Clone(h.Spent)}
		f.Stamp(&c, fs.now)
		slices.SortStableFunc(c.Spent, func(a, b counter.Spending) int { return counter.Compare(a.Allowance, b.Allowance) })
		for i := range missing {
			units := min(h.Held, missing[i].Total)
			add(&c.Spent, missing[i].Allowance, units)
			h.Held, missing[i].Total = h.Held-units, missing[i].Total-units
		}
		claims, freed = append(claims, c), freed+h.Held
	}
	return claims, freed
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
