package counter

import (
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A State is all that a store keeps of one counter. [State.Apply] is the claim
// rule: SQLite and the simulator run it, and Redis runs its copy in claim.lua.
type State struct {
	Runs       []Spending // in the order of their allowances
	Recall     int64      // the number of the latest
	RecalledAt time.Time
	Holders    []HolderState
}

// A HolderState is a holder, with what only the rule needs.
type HolderState struct {
	Holder
	Answered int64
	Touched  time.Time // zero for one that is never forgotten
}

// Reading is what the counter shows to others.
func (s *State) Reading() Reading {
	r := Reading{Count: CountOf(s.Runs), Runs: slices.Clone(s.Runs)}
	for _, h := range s.Holders {
		h.Spent = slices.Clone(h.Spent)
		r.Holders = append(r.Holders, h.Holder)
	}
	return r
}

// Apply answers a claim at a time on the store's clock, and reports whether it started a recall.
func (s *State) Apply(c *Claim, now time.Time) (recalling bool) {
	h := HolderState{Holder: Holder{Name: c.Holder}}
	at := slices.IndexFunc(s.Holders, func(other HolderState) bool { return other.Name == c.Holder })
	if at >= 0 {
		h = s.Holders[at]
		s.Holders = slices.Delete(s.Holders, at, at+1) // the rest are the others
	}
	stored := s.Runs
	s.Runs = unexpired(slices.Clone(stored), c)
	answers, gaveUpOn := s.knownRecall(c.Answers), s.knownRecall(c.GaveUpOn)

	var pool int64
	overshot := false
	fresh := c.Lease > h.Lease || (c.Lease == h.Lease && (c.Seq > h.Seq || (c.Amends && c.Seq == h.Seq)))
	if fresh {
		spent := s.settle(&h, c)
		if at < 0 || (c.NowMilli > 0 && s.unanswered(s.Recall+1) > 0) {
			s.forgetHolders(c, now)
		}
		pool = CountOf(s.Runs).Room(c.Bound) - s.unanswered(s.Recall+1)
		if h.Answered = max(h.Answered, answers); h.Held == 0 {
			h.Answered = s.Recall // it has nothing to answer for
		}
		overshot = (spent > h.Held || c.Rebound) && pool < c.Keep
		h.Held, h.Touched = max(c.Keep, grant(c, pool, now.Sub(s.RecalledAt) < RecallQuiet)), now
		if c.Replaces {
			h.Touched = time.Time{}
		}
	}

	short, awaits := h.Held < c.Least, c.Awaits
	if recalling = s.unanswered(s.Recall+1) > 0 && (overshot || (short && (awaits == 0 || awaits > s.Recall))); recalling {
		s.Recall++
		s.RecalledAt, awaits = now, s.Recall
	}
	c.Award = Award{Count: CountOf(s.Runs), Held: h.Held, Recall: s.Recall, Answered: h.Answered, Pool: pool}
	if (c.NowMilli > 0 || c.WantsRuns) && len(s.Runs) > 0 {
		c.Award.Runs = slices.Clone(s.Runs)
	}
	if short {
		c.Award.Awaits, c.Award.Unanswered, c.Award.Silent = awaits, s.unanswered(awaits), s.unanswered(min(awaits, gaveUpOn))
	}
	if !fresh && !recalling { // a claim that is ignored does not get to say what time it is
		s.Runs = stored
	}
	if fresh || at >= 0 {
		s.Holders = append(s.Holders, h)
	}
	return recalling
}

// knownRecall is 0 for the number of a recall from before the counter was lost.
func (s *State) knownRecall(recall int64) int64 {
	if recall > s.Recall {
		return 0
	}
	return recall
}

// settle returns the units that the counter had not heard of.
func (s *State) settle(h *HolderState, c *Claim) (spent int64) {
	if h.Spent = unexpired(h.Spent, c); c.Lease != h.Lease {
		unheard := Unordered
		if c.NowMilli > 0 {
			unheard.SinceMilli = c.NowMilli + c.TTL.Milliseconds()
		}
		s.Runs = AddRun(s.Runs, Spending{unheard, h.Held})
		h.Held, h.Spent = 0, nil
	}
	if h.Lease, h.Seq = c.Lease, c.Seq; c.Replaces {
		for _, stated := range h.Spent {
			s.Runs, spent = AddRun(s.Runs, Spending{stated.Allowance, -stated.Total}), spent-stated.Total
		}
		h.Spent = nil
	}
	for _, claimed := range c.Spent {
		at, units := slices.IndexFunc(h.Spent, func(known Spending) bool { return known.Allowance == claimed.Allowance }), claimed.Total
		if at >= 0 {
			units -= h.Spent[at].Total
		}
		if expired(claimed, c) || units == 0 || (units < 0 && !c.Replaces) {
			continue
		}
		if s.Runs, spent = AddRun(s.Runs, Spending{claimed.Allowance, units}), spent+units; at >= 0 {
			h.Spent[at] = claimed
		} else {
			h.Spent = append(h.Spent, claimed)
		}
	}
	if c.NowMilli == 0 {
		s.mergeOldRuns()
	}
	return spent
}

// AddRun adds to the run of an allowance, which it makes if need be and drops at nothing.
func AddRun(runs []Spending, s Spending) []Spending {
	at := len(runs)
	for ; at > 0 && Compare(runs[at-1].Allowance, s.Allowance) >= 0; at-- {
		if run := &runs[at-1]; run.Allowance == s.Allowance {
			if run.Total += s.Total; run.Total == 0 {
				return slices.Delete(runs, at-1, at)
			}
			return runs
		}
	}
	if s.Total == 0 {
		return runs
	}
	return slices.Insert(runs, at, s)
}

// merged is the first run of a counter whose runs have been merged. It has no units.
var merged = Spending{Allowance: Allowance{SinceMilli: -1, Units: catalog.Unlimited}}

// mergeOldRuns keeps to MostRuns. From then on the units that a negative
// run takes off may be in an earlier one, so it joins the nearest like it.
func (s *State) mergeOldRuns() {
	if len(s.Runs) > MostRuns && s.Runs[0] != merged {
		s.Runs = slices.Insert(s.Runs, 0, merged)
	}
	if len(s.Runs) == 0 || s.Runs[0] != merged {
		return
	}
	join := func(into, from int) (joined bool) {
		a, b := &s.Runs[into], s.Runs[from]
		if joined = a.Allowance.Units == b.Allowance.Units && a.Allowance.Cap == b.Allowance.Cap; joined {
			a.Total += b.Total
			s.Runs = slices.Delete(s.Runs, from, from+1)
		}
		return joined
	}
	for i := len(s.Runs) - 1; i > 1; i-- {
		for j := i - 1; j > 0 && s.Runs[i].Total < 0; j-- {
			if join(j, i) {
				break
			}
		}
	}
	for i := 2; i < len(s.Runs) && len(s.Runs) > MostRuns; {
		if !join(i-1, i) {
			i++
		}
	}
}

// forgetHolders drops those that have long been silent. One that holds units is
// dropped only from a rolling counter, when whatever it spent has left the window.
func (s *State) forgetHolders(c *Claim, now time.Time) {
	s.Holders = slices.DeleteFunc(s.Holders, func(h HolderState) bool {
		silence := now.Sub(h.Touched)
		return !h.Touched.IsZero() && ((h.Held == 0 && silence > HolderMemory) || (c.NowMilli > 0 && silence > 2*c.TTL))
	})
}

// unanswered adds up what is held by the holders that have not answered a recall.
func (s *State) unanswered(recall int64) (held int64) {
	for i := range s.Holders {
		if s.Holders[i].Answered < recall {
			held += s.Holders[i].Held
		}
	}
	return held
}

func expired(s Spending, c *Claim) bool {
	return c.NowMilli > 0 && s.Allowance.SinceMilli <= c.NowMilli
}

func unexpired(all []Spending, c *Claim) []Spending {
	return slices.DeleteFunc(all, func(s Spending) bool { return expired(s, c) })
}

func grant(c *Claim, pool int64, quiet bool) int64 {
	switch {
	case pool < c.Least:
		return 0
	case pool < c.Need || quiet:
		return min(pool, c.Need)
	default:
		return min(c.Want, c.Need+(pool-c.Need)/SpareShare)
	}
}
