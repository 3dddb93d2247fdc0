package holding

import (
	"context"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/dates"
	"github.com/tollgate-gw/tollgate/meter/internal/docstore"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// maxClockLag tells a node whose clock lags from a clock that was set back.
const maxClockLag = 10 * time.Minute

// A record is what is stored of a holding.
type record struct {
	Name      string       `json:"name"`
	Parent    string       `json:"parent,omitempty"`
	AddOn     string       `json:"add_on,omitempty"` // whose slot it has, or has lost
	State     HoldingState `json:"state"`            // never HoldingExpired, which the clock decides
	CreatedAt time.Time    `json:"created_at"`
	ExpiresAt time.Time    `json:"expires_at,omitzero"`
	// OverSince is when its countdown began, and ByCountdown that this locked it.
	OverSince   time.Time `json:"over_since,omitzero"`
	ByCountdown bool      `json:"by_countdown,omitempty"`
	// Order rises from the oldest holding of a gauge to the newest, across its pages.
	Order int64 `json:"order,omitempty"`
}

// A holding is a named unit of a gauge.
type holding struct {
	record
	stock *stock
	page  *page // nil until it is stored on one
	placement
}

// A placement is where [inventory.weigh] last put a holding.
type placement struct {
	parent   *holding
	counted  bool
	inBundle bool
	surplus  bool // past the limit
	slot     *catalog.AddOn
	drawn    map[string]int64 // from the slot's bundle, by meter
}

func (h *holding) id() string { return h.stock.meter.Name + "/" + h.Name }

func (h *holding) expired(now time.Time) bool {
	return !h.ExpiresAt.IsZero() && !now.Before(h.ExpiresAt)
}

func (h *holding) live(now time.Time) bool { return h.State != HoldingArchived && !h.expired(now) }

// A stock is one gauge beside its limit.
type stock struct {
	docstore.Versioned[gauge]
	meter    *catalog.Meter
	holdings []*holding // oldest first
	pages    []*page
	changed  bool

	limit   int64 // of the org's pool: 0 outside the plan, or catalog.Unlimited
	pooled  int64 // units drawn from that pool, named or not
	bundled Pool
	vacant  map[*catalog.AddOn]int64 // slots that no holding is bound to
}

func (s *stock) shortfall() int64 {
	if s.limit == catalog.Unlimited {
		return 0
	}
	return max(0, s.pooled-s.limit)
}

// remaining is nil when the pool is unlimited.
func (s *stock) remaining() *int64 {
	if s.limit == catalog.Unlimited {
		return nil
	}
	return new(max(0, s.limit-s.pooled))
}

// An inventory is an org's gauges, weighed against its entitlements at one time.
type inventory struct {
	cat     *catalog.Catalog
	rights  *account.Entitlements
	now     time.Time
	stocks  []*stock // those with slots first, since the others draw on their bundles
	byID    map[string]*holding
	entries []account.AuditEntry // what has happened to it since it was read
}

// loadInventory reads every gauge, and brings them up to the present. The
// account must be as it was stored, with its changes of plan still to come.
func (gs *Gauges) loadInventory(ctx context.Context, acct *account.Account, use use) (*inventory, error) {
	cat, since := gs.edition()
	now := gs.accounts.Now()
	// What has expired by another node's clock may have been given away.
	if acct.HoldingsAt.Sub(now) < maxClockLag {
		now = dates.Later(now, acct.HoldingsAt)
	}
	inv := &inventory{cat: cat, byID: map[string]*holding{}}
	for _, slotted := range []bool{true, false} {
		for _, meter := range inv.cat.Meters {
			if meter.Kind == catalog.Gauge && inv.cat.HasSlots(meter) == slotted {
				inv.stocks = append(inv.stocks, &stock{meter: meter})
			}
		}
	}
	if err := inv.read(ctx, gs.accounts.Documents.Store, acct.Org, use); err != nil {
		gs.accounts.Documents.Damage.Report(err)
		return nil, err
	}
	// A new catalog's rules do not reach back to before it came.
	inv.replay(acct, dates.Later(acct.HoldingsAt, since), now)
	return inv, nil
}

func (gs *Gauges) readInventory(ctx context.Context, org string) (*inventory, error) {
	acct, err := gs.accounts.Stored(ctx, org)
	if err != nil {
		return nil, err
	}
	return gs.loadInventory(ctx, &acct.Value, toRead)
}

func (inv *inventory) stock(meter string) (*stock, error) {
	if i := slices.IndexFunc(inv.stocks, func(s *stock) bool { return s.meter.Name == meter }); i >= 0 {
		return inv.stocks[i], nil
	}
	_, err := gaugeNamed(inv.cat, meter)
	return nil, err
}

// weigh works out what each holding draws on. It changes nothing that is stored.
func (inv *inventory) weigh() {
	now := inv.now
	for _, h := range inv.byID {
		h.placement = placement{parent: inv.byID[h.Parent]}
		h.counted = h.live(now) && (h.parent == nil || h.parent.live(now))
	}
	for _, s := range inv.stocks {
		s.limit, s.pooled, s.bundled = gaugeLimit(inv.rights, s.meter), s.Value.Level, Pool{}
	}
	for _, s := range inv.stocks {
		inv.fillPool(s, s.drawOnBundles())
	}
}

// drawOnBundles returns the counted holdings that no bundle has room for.
func (s *stock) drawOnBundles() (rest []*holding) {
	for _, h := range s.holdings {
		switch p, meter := h.parent, s.meter.Name; {
		case !h.counted:
		case p != nil && p.slot != nil && p.drawn[meter] < p.slot.Bundle[meter]:
			h.inBundle, p.drawn = true, nilmap.With(p.drawn, meter, p.drawn[meter]+1)
			s.bundled.Used++
		default:
			rest = append(rest, h)
		}
	}
	return rest
}

// fillPool gives out the org's pool in order of claim, and whoever comes after
// its end is surplus. The units that are no slot go first.
func (inv *inventory) fillPool(s *stock, holdings []*holding) {
	s.vacant = map[*catalog.AddOn]int64{}
	plain := s.limit - s.Value.Level
	for _, addOn := range account.AddOnsInForce(inv.rights) {
		if addOn.SlotOf == s.meter.Name {
			s.vacant[addOn.AddOn], plain = addOn.Quantity, plain-addOn.Quantity
		}
	}
	for _, h := range inv.inOrderOfClaim(s, holdings) {
		s.pooled++
		switch h.surplus = s.shortfall() > 0; {
		case h.surplus || h.slot != nil:
		case plain > 0 || s.limit == catalog.Unlimited:
			plain--
		default:
			inv.bind(h, inv.vacantSlot(s))
		}
	}
}

// inOrderOfClaim puts first the holdings that keep their slot, then those that
// had none, oldest first. Where slots have gone, the oldest bound come last.
func (inv *inventory) inOrderOfClaim(s *stock, holdings []*holding) []*holding {
	var bound, unbound, evicted []*holding
	for _, h := range slices.Backward(holdings) {
		switch addOn := inv.cat.AddOn(h.AddOn); {
		case h.AddOn == "":
			unbound = append(unbound, h)
		case s.vacant[addOn] > 0:
			inv.bind(h, addOn)
			bound = append(bound, h)
		default:
			evicted = append(evicted, h)
		}
	}
	slices.Reverse(unbound)
	return slices.Concat(bound, unbound, evicted)
}

func (inv *inventory) vacantSlot(s *stock) *catalog.AddOn {
	for _, addOn := range inv.cat.AddOns {
		if s.vacant[addOn] > 0 {
			return addOn
		}
	}
	return nil
}

func (inv *inventory) bind(h *holding, slot *catalog.AddOn) {
	h.slot = slot
	h.stock.vacant[slot]--
	for _, s := range inv.stocks {
		s.bundled.Limit = min(catalog.MaxLimit, s.bundled.Limit+slot.Bundle[s.meter.Name])
	}
}

// shortfalls gives, by meter, how many units the org lacks for all that it uses.
func (inv *inventory) shortfalls() map[string]int64 {
	short := map[string]int64{}
	for _, s := range inv.stocks {
		if s.shortfall() > 0 {
			short[s.meter.Name] = s.shortfall()
		}
	}
	return short
}
