package sqlite

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter"
	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// A counter is the stored state of one meter.Counter.
type counter struct {
	Runs       []spending         `json:"runs"` // in order, merged while the allowance stays the same
	Recall     int64              `json:"recall"`
	RecalledAt time.Time          `json:"recalled_at,omitzero"`
	Holders    map[string]*holder `json:"holders"`
}

type holder struct {
	Lease    int64      `json:"lease"`
	Seq      int64      `json:"seq"`
	Held     int64      `json:"held"`
	Answered int64      `json:"answered"`
	Touched  time.Time  `json:"touched"`
	Spent    []spending `json:"spent"`
}

type spending struct {
	Revision   int64 `json:"revision"`
	SinceMilli int64 `json:"since_milli"`
	Allowance  int64 `json:"allowance"`
	Total      int64 `json:"total"`
}

func (s spending) compare(other spending) int {
	return cmp.Or(cmp.Compare(s.Revision, other.Revision), cmp.Compare(s.SinceMilli, other.SinceMilli), cmp.Compare(s.Allowance, other.Allowance))
}

func (k *counter) count() (count meter.Count) {
	for _, run := range k.Runs {
		count.Add(run.Total, run.Allowance)
	}
	return count
}

func (k *counter) runs() (runs []meter.Spending) {
	for _, s := range k.Runs {
		runs = append(runs, meter.Spending{Allowance: meter.Allowance{Revision: s.Revision, SinceMilli: s.SinceMilli, Units: s.Allowance}, Total: s.Total})
	}
	return runs
}

func (k *counter) addToRuns(s spending, rolling bool) {
	at := len(k.Runs)
	for at > 0 && k.Runs[at-1].compare(s) > 0 {
		at--
	}
	switch {
	case at > 0 && k.Runs[at-1].Allowance == s.Allowance && (!rolling || k.Runs[at-1].SinceMilli == s.SinceMilli):
		k.Runs[at-1].Total += s.Total
	case !rolling && at < len(k.Runs) && k.Runs[at].Allowance == s.Allowance:
		s.Total += k.Runs[at].Total
		k.Runs[at] = s
	default:
		k.Runs = slices.Insert(k.Runs, at, s)
	}
}

// apply takes the steps of the Redis store's claim.lua, and reports whether it
// started a recall.
func (k *counter) apply(c *meter.Claim, now time.Time) (recalling bool) {
	h := k.Holders[c.Holder]
	if h == nil {
		maps.DeleteFunc(k.Holders, func(_ string, h *holder) bool { return h.Held == 0 && now.Sub(h.Touched) > meter.HolderMemory })
		h = &holder{}
		k.Holders[c.Holder] = h
	}
	k.Runs, h.Spent = unexpired(k.Runs, c), unexpired(h.Spent, c)
	if c.NowMilli > 0 {
		// By now a silent holder has given up its lease, and whatever it spent has left the window.
		maps.DeleteFunc(k.Holders, func(_ string, other *holder) bool { return other != h && now.Sub(other.Touched) > 2*c.TTL })
	}
	others := k.heldByOthers(h, k.Recall+1)
	answers, gaveUpOn, overshot := k.known(c.Answers), k.known(c.GaveUpOn), false
	var pool int64
	if c.Lease > h.Lease || (c.Lease == h.Lease && c.Seq > h.Seq) {
		spent := k.settle(h, c)
		pool = k.count().Room(c.Bound) - others
		if h.Answered = max(h.Answered, answers); h.Held == 0 {
			h.Answered = k.Recall // it has nothing to answer for
		}
		overshot = spent > h.Held && pool < c.Keep && c.Bound != meter.Bound{}
		h.Held, h.Touched = max(c.Keep, award(c, pool, now.Sub(k.RecalledAt) < meter.RecallQuiet)), now
	}

	short, awaits := h.Held < c.Least, c.Awaits
	if recalling = others > 0 && (overshot || (short && (awaits == 0 || awaits > k.Recall))); recalling {
		k.Recall++
		k.RecalledAt, awaits = now, k.Recall
	}
	c.Award = meter.Award{Count: k.count(), Held: h.Held, Recall: k.Recall, Answered: h.Answered, Pool: pool}
	if c.NowMilli > 0 {
		c.Award.Runs = k.runs()
	}
	if short {
		c.Award.Awaits, c.Award.Unanswered = awaits, k.heldByOthers(h, awaits)
		c.Award.Silent = k.heldByOthers(h, min(awaits, gaveUpOn))
	}
	return recalling
}

// known is 0 for the number of a recall from before the counter was lost.
func (k *counter) known(recall int64) int64 {
	if recall > k.Recall {
		return 0
	}
	return recall
}

// settle returns the units that the counter had not heard of.
func (k *counter) settle(h *holder, c *meter.Claim) (spent int64) {
	rolling := c.NowMilli > 0
	if c.Lease != h.Lease {
		if unheard := (spending{Allowance: catalog.Unlimited, Total: h.Held}); h.Held > 0 {
			if rolling {
				unheard.SinceMilli = c.NowMilli + c.TTL.Milliseconds()
			}
			k.addToRuns(unheard, rolling)
		}
		h.Held, h.Spent = 0, nil
	}
	h.Lease, h.Seq = c.Lease, c.Seq
	for _, claimed := range c.Spent {
		s := spending{claimed.Allowance.Revision, claimed.Allowance.SinceMilli, claimed.Allowance.Units, 0}
		if rolling && s.SinceMilli <= c.NowMilli {
			continue
		}
		at := slices.IndexFunc(h.Spent, func(known spending) bool { return known.compare(s) == 0 })
		if at < 0 {
			at, h.Spent = len(h.Spent), append(h.Spent, s)
		}
		if s.Total = claimed.Total - h.Spent[at].Total; s.Total > 0 {
			k.addToRuns(s, rolling)
			h.Spent[at].Total, spent = claimed.Total, spent+s.Total
		}
	}
	return spent
}

func unexpired(all []spending, c *meter.Claim) []spending {
	return slices.DeleteFunc(all, func(s spending) bool { return c.NowMilli > 0 && s.SinceMilli <= c.NowMilli })
}

func award(c *meter.Claim, pool int64, quiet bool) int64 {
	switch {
	case pool < c.Least:
		return 0
	case pool < c.Need || quiet:
		return min(pool, c.Need)
	default:
		return min(c.Want, c.Need+(pool-c.Need)/meter.SpareShare)
	}
}

// heldByOthers adds up the holders besides h that have not answered a recall.
func (k *counter) heldByOthers(h *holder, recall int64) (held int64) {
	for _, other := range k.Holders {
		if other != h && other.Answered < recall {
			held += other.Held
		}
	}
	return held
}
