package counter

import (
	"cmp"
	"slices"
	"strings"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/rollup"
)

// A Placed is a tally, and what paid for it in the end. In the order of their
// times, its events were included, credited, billable and over the cap.
type Placed struct {
	rollup.Tally
	Placement
	Credits []Credit // the parts of Credited, in order
}

// A Credit is units that one lot paid for.
type Credit struct {
	Lot   string
	Units int64
}

// Replay places orgs' tallies, by org and meter and then in the order of their
// terms. Its answer is final: bills come from it, and counters are brought to it.
//
// It needs every tally of a window that it is asked about, and where terms have
// lots, every tally since those were granted.
func Replay(tallies []rollup.Tally) []Placed {
	all := make([]Placed, len(tallies))
	for i, t := range tallies {
		all[i].Tally = t
		upgrade(&all[i].Terms)
	}
	slices.SortFunc(all, func(a, b Placed) int {
		return cmp.Or(compareTerms(&a, &b), cmp.Compare(a.Terms.Lot, b.Terms.Lot), cmp.Compare(a.TermsID, b.TermsID))
	})
	var h *history
	for from := 0; from < len(all); {
		if from == 0 || all[from].Org != all[from-1].Org || all[from].Meter != all[from-1].Meter {
			h = &history{windows: map[window]*Balance{}, spent: map[string]int64{}, byGrant: grantUses(all[from:])}
		}
		to := from + 1
		for to < len(all) && all[from].Terms.Lots != "" && compareTerms(&all[from], &all[to]) == 0 {
			to++
		}
		h.place(all[from:to])
		from = to
	}
	return all
}

// compareTerms is 0 for tallies that differ only in which counter took them.
// Without lots it leaves other ties to the terms' id too, as format 1 billed them.
func compareTerms(a, b *Placed) int {
	x, y := &a.Terms, &b.Terms
	if order := cmp.Or(cmp.Compare(a.Org, b.Org), cmp.Compare(a.Meter, b.Meter), cmp.Compare(x.Revision, y.Revision), cmp.Compare(x.SinceMilli, y.SinceMilli)); order != 0 {
		return order
	}
	ax, ay := AllowanceOf(x, x.Window), AllowanceOf(y, y.Window)
	order := cmp.Or(Compare(ax, ay), cmp.Compare(ax.Cap, ay.Cap), cmp.Compare(x.Allowance, y.Allowance), cmp.Compare(x.Lots, y.Lots))
	if order != 0 || x.Lots == "" {
		return order
	}
	return cmp.Or(cmp.Compare(x.Window, y.Window), cmp.Compare(x.BillAs, y.BillAs))
}

type window struct {
	name string
	late bool
}

// A history is what one org has used of one meter so far.
type history struct {
	windows map[window]*Balance
	spent   map[string]int64 // by lot
	byGrant []grantUse
}

func (h *history) balance(w window) *Balance {
	if h.windows[w] == nil {
		h.windows[w] = &Balance{}
	}
	return h.windows[w]
}

// place takes the tallies of one set of terms.
func (h *history) place(tallies []Placed) {
	t := &tallies[0].Terms
	var quantity int64
	for i := range tallies {
		quantity += tallies[i].Quantity
		// To any other window, a unit is just a unit used, whoever paid for it.
		for name := range strings.SplitSeq(tallies[i].Terms.Counted, ",") {
			if name != t.Window && !strings.HasPrefix(name, LotPrefix) {
				h.balance(window{name: name}).Place(tallies[i].Quantity, Rule{Allowance: catalog.Unlimited})
			}
		}
	}
	if paidByGrant(t) {
		tallies[0].Credited, tallies[0].Credits = quantity, []Credit{{t.Lot, quantity}}
		return
	}

	// Without a window nothing bills, and the node has already said that no allowance paid.
	rule, balance := Rule{Allowance: t.Allowance, Bills: t.BillAs != "", Cap: t.Cap}, &Balance{}
	if t.Window != "" {
		balance = h.balance(window{t.Window, t.Late})
	}
	var credits []Credit
	for lot := range t.Lots.All() {
		credits = append(credits, Credit{lot.Name, max(0, lot.Units-h.spentOf(lot))})
		rule.Credits = min(quantity, rule.Credits+credits[len(credits)-1].Units)
	}
	whole := balance.Place(quantity, rule)
	for i, rest := 0, whole.Credited; i < len(credits); i++ {
		credits[i].Units = min(rest, credits[i].Units)
		h.spent[credits[i].Lot], rest = h.spent[credits[i].Lot]+credits[i].Units, rest-credits[i].Units
	}
	share(tallies, whole, credits)
}

// share gives out what paid for one set of terms among its tallies. Each lot
// goes first to the tally that its counter took, which is nearly always all of it.
func share(tallies []Placed, whole Placement, credits []Credit) {
	give := func(p *Placed, part, from *int64) int64 {
		units := min(*from, p.Quantity-p.Included-p.Credited-p.Billable-p.OverCap)
		*part, *from = *part+units, *from-units
		return units
	}
	giveCredits := func(p *Placed, own bool) {
		for i := range credits {
			if c := &credits[i]; (c.Lot == p.Terms.Lot) == own {
				if units := give(p, &p.Credited, &c.Units); units > 0 {
					p.Credits = append(p.Credits, Credit{c.Lot, units})
				}
			}
		}
	}
	for i := range tallies {
		giveCredits(&tallies[i], true)
	}
	for i := range tallies {
		p := &tallies[i]
		give(p, &p.Included, &whole.Included)
		giveCredits(p, false)
		give(p, &p.Billable, &whole.Billable)
		give(p, &p.OverCap, &whole.OverCap)
	}
}

// Part places the units of a tally that follow its first skip, as those of one of its events.
func Part(p *Placed, skip, quantity int64) (part Placement, credits []Credit) {
	take := func(units int64) int64 {
		skipped := min(skip, units)
		units = min(quantity, units-skipped)
		skip, quantity = skip-skipped, quantity-units
		return units
	}
	part.Included = take(p.Included)
	for _, c := range p.Credits {
		if c.Units = take(c.Units); c.Units > 0 {
			part.Credited, credits = part.Credited+c.Units, append(credits, c)
		}
	}
	part.Billable = take(p.Billable)
	part.OverCap = take(p.OverCap)
	return part, credits
}
