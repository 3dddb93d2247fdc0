package lease

import (
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/counter"
)

// Terms are one reading of an org's entitlements. Like the quotas that point to
// them, they never change, and orgs that are alike share them.
type Terms struct {
	Revision int64          // the account's
	Edition  int64          // counts this node's catalogs
	Valid    catalog.Window // the span in which the clock changes nothing
	Rate     *catalog.Rate  // nil if there is no limit
	HasLots  bool           // on any meter
}

// follows reports whether no other terms can have come between two. Any that did
// may have let other nodes spend what this one thinks it holds.
func (t *Terms) follows(last *Terms) bool {
	steps := t.Edition - last.Edition
	if t.Valid.Start.After(last.Valid.Start) {
		steps++
	}
	return t.Revision == last.Revision && steps <= 1 && !t.Valid.Start.After(last.Valid.End)
}

// A Quota is the counters that can pay for a meter in one window: the window's
// own and then, in order, those of the lots of credits that add to it.
type Quota struct {
	Sources      []Source
	PassesOutage bool
	// LimitThen, if it is set, is where the lots began for recorded usage of an earlier time.
	LimitThen *int64
}

// A Source is a counter under some terms.
type Source struct {
	Terms         *Terms
	Meter, Window string
	counter.Lifetime
	// Limit is the allowance or the lot's units, or catalog.Unlimited.
	Limit int64
	// Hard refuses what is past Limit and at most Cap units of overage.
	Hard bool
	Cap  int64
	// Lots is set where credits come after Limit.
	Lots bool
	// Allowance is what its units are counted under, unless it is rolling.
	Allowance counter.Allowance
}

func (s *Source) bills() bool { return s.Allowance.Units != catalog.Unlimited }

// holds reports whether units must be held before they are used. Where they need
// not be, a lease only takes totals to the store.
func (s *Source) holds() bool { return s.Hard || s.Lots }

func (s *Source) capped() bool { return s.Hard && s.bills() }

func (s *Source) boundLike(other *Source) bool {
	return s.Limit == other.Limit && s.Hard == other.Hard && s.Lots == other.Lots &&
		s.Allowance.Units == other.Allowance.Units && s.Allowance.Cap == other.Allowance.Cap
}

// SetTerms puts terms in force. Requests that wait under others are outdated.
func (m *Machine) SetTerms(terms *Terms, t Time, fx *Effects) {
	last := m.terms
	if terms == last {
		return
	}
	if m.terms = terms; terms.Rate != nil {
		m.tokens.Follow(terms.Rate)
	}
	// What this node has spent under the last ones comes before what others have under these.
	if last != nil && len(m.leases) > 0 && (last.Revision != terms.Revision || last.Edition != terms.Edition) {
		fx.Misplaced = fx.Misplaced || last.HasLots || terms.HasLots
	}
	m.serveWaiting(t, fx)
}

func (t *Terms) over(now time.Time) bool { return !now.Before(t.Valid.End) }
