package align

import (
	"slices"

	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// The holders that speak for the ledger. Their names are the same on every node,
// so that two which say the same do not add up.
const (
	rebuiltHolder = "ledger"
	movingHolder  = "moved"
)

// WithCredits lists the counters that units can move between.
func (fs *Figures) WithCredits() (names []counter.Counter) {
	for _, f := range fs.withCredits() {
		names = append(names, f.Counter)
	}
	return names
}

func (fs *Figures) withCredits() []*Figure {
	return slices.DeleteFunc(slices.Clone(fs.All), func(f *Figure) bool { return !f.credits || f.Over(fs.now) })
}

// Step takes readings of [Figures.WithCredits], and returns the claims to make
// before reading them again. With none left, done says that the counters have
// nothing that these figures do not account for.
//
// Units are put on one counter before they are taken off another, and only taken
// off once the first is sure to have had room. Requests that the ledger has not
// heard of may have needed that room, and freeing the other would let the org pass its limit.
func (fs *Figures) Step(readings []counter.Reading) (claims []counter.Claim, done bool) {
	var (
		lowering []counter.Claim
		crowded  = map[string]bool{} // by meter
	)
	done = true
	for i, f := range fs.withCredits() {
		r := &readings[i]
		stated, moves := holderOf(r, movingHolder)
		if stated.Seq > 2*fs.events+1 {
			return nil, false // another node has read more of the ledger
		}
		unknown := r.Count.Used - total(stated.Spent) - total(f.Taken)
		done = done && unknown <= 0
		switch higher := highest(stated.Spent, f.Moved); {
		case !slices.Equal(higher, stated.Spent):
			claims = append(claims, fs.move(f, higher, 0))
		case !slices.Equal(stated.Spent, f.Moved):
			lowering, done = append(lowering, fs.move(f, f.Moved, 1)), false
		case moves && (unknown > 0 || held(r) > 0) && (!f.lot || r.Count.Used+held(r) > f.units):
			crowded[f.Counter.Meter] = true
		}
	}
	if len(claims) > 0 {
		return claims, false
	}
	return slices.DeleteFunc(lowering, func(c counter.Claim) bool { return crowded[c.Counter.Meter] }), done
}

// move is numbered by the events behind it, so one that has read more of the ledger wins.
func (fs *Figures) move(f *Figure, moved []counter.Spending, phase int64) counter.Claim {
	c := counter.Claim{Counter: f.Counter, Holder: movingHolder, Lease: 1, Seq: 2*fs.events + phase, Amends: true, Replaces: true, Spent: moved}
	f.Stamp(&c, fs.now)
	return c
}

// highest has the higher total under each allowance, where none is 0.
func highest(a, b []counter.Spending) (runs []counter.Spending) {
	runs = slices.Clone(a)
	for _, s := range slices.Concat(a, b) {
		add(&runs, s.Allowance, max(0, totalIn(b, s.Allowance)-totalIn(runs, s.Allowance)))
	}
	return runs
}

func totalIn(runs []counter.Spending, under counter.Allowance) int64 {
	if i := slices.IndexFunc(runs, func(s counter.Spending) bool { return s.Allowance == under }); i >= 0 {
		return runs[i].Total
	}
	return 0
}

func holderOf(r *counter.Reading, name string) (h counter.Holder, found bool) {
	if i := slices.IndexFunc(r.Holders, func(h counter.Holder) bool { return h.Name == name }); i >= 0 {
		return r.Holders[i], true
	}
	return h, false
}

func held(r *counter.Reading) (units int64) {
	for _, h := range r.Holders {
		units += h.Held
	}
	return units
}

// Rebuild returns the claims that give empty counters these figures.
func (fs *Figures) Rebuild() (claims []counter.Claim) {
	for _, f := range fs.All {
		if len(f.Taken) > 0 && !f.Over(fs.now) {
			c := counter.Claim{Counter: f.Counter, Holder: rebuiltHolder, Lease: 1, Seq: 1, Spent: f.Taken}
			f.Stamp(&c, fs.now)
			claims = append(claims, c)
		}
		if len(f.Moved) > 0 && !f.Over(fs.now) {
			claims = append(claims, fs.move(f, f.Moved, 1))
		}
	}
	return claims
}
