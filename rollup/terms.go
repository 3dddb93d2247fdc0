package rollup

import (
	"hash/fnv"
	"iter"
	"strconv"
	"strings"
)

// Terms are what was in force for an org's meter when an event happened. Each
// event has its own, so no later change to a plan or an account can make
// it billable, or free, in hindsight. Times are Unix seconds unless named.
type Terms struct {
	// Revision (the account's) and then SinceMilli order an org's terms. One
	// set of terms never spans the edge of a counted window.
	Revision   int64
	SinceMilli int64
	// Counted names the windows whose counters took the event, with a comma
	// between them.
	Counted string

	// BillAs names the billing meter that takes the units past Allowance and
	// Lots in the window. It is empty when nothing is billed, and without lots
	// so are the next three.
	BillAs      string
	Allowance   int64
	Window      string
	WindowStart int64
	PeriodStart int64 // of the subscription's billing month; 0 when there is none

	Cap  Cap  `json:",omitzero"`
	Lots Lots `json:",omitzero"`
	// Lot is the one whose counter took the event in place of Window's. That was
	// the node's best guess; a replay of the ledger says what really paid.
	Lot string `json:",omitzero"`
	// Late is set on usage that arrived too late to bill. It uses up no
	// allowance, credit or cap that other usage depends on.
	Late bool `json:",omitzero"`
}

// A Cap bounds what is billed in a window. The zero Cap bounds nothing.
type Cap struct {
	HasUnits bool
	Units    int64
	// Amount is the most money, as a decimal, or empty. Each billed unit takes
	// the UnitPrice of its own terms from it, whether or not they had an Amount.
	Amount, UnitPrice string
}

// A Lot is credits that expire together.
type Lot struct {
	Name  string // the window of its counter
	Units int64
	// Credits that roll over come after the grant's other ones: AfterUnits of
	// them, which last until AfterMilli.
	AfterUnits, AfterMilli int64
}

// Lots are the credits in force, in the order in which they are spent. They are
// kept as text, so that terms can be compared and stored as they are.
type Lots string

// With adds a lot at the end. Its name has no space or comma.
func (l Lots) With(lot Lot) Lots {
	if l != "" {
		l += ","
	}
	l += Lots(lot.Name + " " + strconv.FormatInt(lot.Units, 10))
	if lot.AfterUnits > 0 {
		l += Lots(" " + strconv.FormatInt(lot.AfterUnits, 10) + " " + strconv.FormatInt(lot.AfterMilli, 10))
	}
	return l
}

// All yields each lot in turn.
func (l Lots) All() iter.Seq[Lot] {
	return func(yield func(Lot) bool) {
		for rest := string(l); rest != ""; {
			var (
				lot          Lot
				text, number string
			)
			text, rest, _ = strings.Cut(rest, ",")
			lot.Name, text, _ = strings.Cut(text, " ")
			for _, field := range [...]*int64{&lot.Units, &lot.AfterUnits, &lot.AfterMilli} {
				if number, text, _ = strings.Cut(text, " "); number != "" {
					*field, _ = strconv.ParseInt(number, 10, 64) // With wrote it
				}
			}
			if !yield(lot) {
				return
			}
		}
	}
}

// The bits of the number that starts the fields which format 2 added.
const (
	flagCapUnits = 1 << iota
	flagLate
)

// appendTerms leaves out the fields of format 2 where all are empty, so terms
// that format 1 wrote keep their id.
func appendTerms(b []byte, t *Terms) []byte {
	b = appendInt(b, t.Revision)
	b = appendInt(b, t.SinceMilli)
	b = appendString(b, t.Counted)
	b = appendString(b, t.BillAs)
	b = appendInt(b, t.Allowance)
	b = appendString(b, t.Window)
	b = appendInt(b, t.WindowStart)
	b = appendInt(b, t.PeriodStart)
	if t.Cap == (Cap{}) && t.Lots == "" && t.Lot == "" && !t.Late {
		return b
	}
	var flags int64
	if t.Cap.HasUnits {
		flags |= flagCapUnits
	}
	if t.Late {
		flags |= flagLate
	}
	b = appendInt(b, flags)
	b = appendInt(b, t.Cap.Units)
	b = appendString(b, t.Cap.Amount)
	b = appendString(b, t.Cap.UnitPrice)
	b = appendString(b, string(t.Lots))
	return appendString(b, t.Lot)
}

func (f *fields) terms() Terms {
	t := Terms{
		Revision: f.int(), SinceMilli: f.int(), Counted: f.string(),
		BillAs: f.string(), Allowance: f.int(), Window: f.string(), WindowStart: f.int(), PeriodStart: f.int(),
	}
	if f.err == nil && f.at < len(f.text) {
		flags := f.int()
		t.Cap = Cap{HasUnits: flags&flagCapUnits != 0, Units: f.int(), Amount: f.string(), UnitPrice: f.string()}
		t.Lots, t.Lot, t.Late = Lots(f.string()), f.string(), flags&flagLate != 0
	}
	return t
}

// clone returns terms that share no memory with these.
func (t *Terms) clone() Terms {
	f := newFields(appendTerms(nil, t))
	return f.terms()
}

// id is the name by which a raw event points at its tally.
func (t *Terms) id() int64 {
	h := fnv.New64a()
	h.Write(appendTerms(nil, t))
	return int64(h.Sum64())
}
