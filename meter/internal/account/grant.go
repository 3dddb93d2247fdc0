package account

import (
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

// lotMemory keeps a grant's counters after it expires, so that it can be looked up.
const lotMemory = 90 * 24 * time.Hour

// A Grant gives one org credits, which are spent once its plan's allowance is,
// or modules for a time.
type Grant struct {
	ID      string           `json:"id"`
	Name    string           `json:"name,omitempty"`    // the catalog's, if it came from there
	Credits map[string]int64 `json:"credits,omitempty"` // by meter
	Modules []string         `json:"modules,omitempty"`
	// Billable marks the use of its credits as billable in verdicts.
	Billable  bool      `json:"billable,omitempty"`
	Reason    string    `json:"reason,omitempty"`
	CreatedAt time.Time `json:"created_at"`
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// Up to Rollover unspent credits of each meter last until RolloverUntil.
	Rollover      int64     `json:"rollover,omitempty"`
	RolloverUntil time.Time `json:"rollover_until,omitzero"`
}

// A Lot is credits of one grant and meter that expire together. Each has a
// counter of its own, which outlives the meter's windows.
type Lot struct {
	Window    string // the counter's
	Units     int64
	ExpiresAt time.Time // zero for never
	Grant     *Grant
}

// A LotID names the counter of one of an org's lots.
type LotID struct{ Meter, Window string }

// ForgottenAt is when the lot's counter may go, or zero for never.
func ForgottenAt(lot *Lot) time.Time {
	if lot.ExpiresAt.IsZero() {
		return time.Time{}
	}
	return lot.ExpiresAt.Add(lotMemory)
}

// Lots splits the credits on a meter into those that expire and those that
// may roll over. The first are spent first, so nothing has to happen at the
// expiry for the right number to remain.
func (g *Grant) Lots(meter string) (lots []Lot) {
	rolling := min(g.Credits[meter], g.Rollover)
	if units := g.Credits[meter] - rolling; units > 0 {
		lots = append(lots, Lot{g.Window(), units, g.ExpiresAt, g})
	}
	if rolling > 0 {
		lots = append(lots, Lot{g.Window() + ":rollover", rolling, g.RolloverUntil, g})
	}
	return lots
}

// CreditWindow starts the name of every grant's window.
const CreditWindow = "grant:"

// Window is what the ledger counts the use of the grant's credits in.
func (g *Grant) Window() string { return CreditWindow + g.ID }

func (e *Entitlements) lasts(expiry time.Time) bool { return expiry.IsZero() || !e.passed(expiry) }

// foldCredits gives the meter's main quota the org's credits, soonest expiry
// first. With credits an org can use a meter that its plan lacks.
func (e *Entitlements) foldCredits(right *Entitlement, main catalog.Per) {
	q := &right.Quotas[slices.IndexFunc(right.Quotas, func(q Quota) bool { return q.Per == main })]
	if e.Plan == nil || right.Meter.Kind == catalog.Gauge || (right.Included && (q.Limit == catalog.Unlimited || q.Over == catalog.Warn)) {
		return
	}
	for i := range e.Account.Grants {
		for _, lot := range e.Account.Grants[i].Lots(right.Meter.Name) {
			// Imported usage can be from a window that was over before the grant was made.
			if e.lasts(lot.ExpiresAt) && (q.Window.End.IsZero() || lot.Grant.CreatedAt.Before(q.Window.End)) {
				q.Lots = append(q.Lots, lot)
			}
		}
	}
	slices.SortStableFunc(q.Lots, func(a, b Lot) int {
		if a.ExpiresAt.IsZero() || b.ExpiresAt.IsZero() {
			a, b = b, a // never comes last
		}
		return a.ExpiresAt.Compare(b.ExpiresAt)
	})
	if len(q.Lots) > 0 && !right.Included {
		right.Included, q.Listed, q.Limit, q.onlyCredits = true, true, 0, true
	}
}
