package holding

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
)

// A HoldingState says whether a holding counts, and whether it may be changed.
type HoldingState string

// The states of a holding.
const (
	HoldingActive   HoldingState = "active"
	HoldingLocked   HoldingState = "locked"   // read-only, and counted
	HoldingArchived HoldingState = "archived" // read-only, and not counted
	HoldingExpired  HoldingState = "expired"  // the same, by the clock
)

// A Holding is a named unit of a gauge, as it stands.
type Holding struct {
	ID        string       `json:"id" doc:"METER/NAME."`
	Meter     string       `json:"meter"`
	Name      string       `json:"name"`
	Parent    string       `json:"parent,omitempty" doc:"Its id."`
	State     HoldingState `json:"state" enum:"active,locked,archived,expired"`
	CreatedAt time.Time    `json:"created_at"`
	ExpiresAt time.Time    `json:"expires_at,omitzero"`

	ReadOnly       bool   `json:"read_only"`
	ReadOnlyReason string `json:"read_only_reason,omitempty" enum:"locked,countdown,archived,expired,over_limit,parent"`

	Counted  bool            `json:"counted"`
	InBundle bool            `json:"in_bundle,omitempty" doc:"It draws on its parent's bundle, and not on the org's pool."`
	AddOn    string          `json:"add_on,omitempty" doc:"The add-on to whose slot it is bound."`
	Bundle   map[string]Pool `json:"bundle,omitempty" doc:"What that slot brings for its children, by meter."`

	OverLimit  bool      `json:"over_limit,omitempty" doc:"It is one of those past the limit."`
	LocksAt    time.Time `json:"locks_at,omitzero" doc:"When the countdown locks it, or did."`
	ArchivesAt time.Time `json:"archives_at,omitzero" doc:"When the countdown archives it."`
}

// A Pool is some units of a gauge, and how many of them are taken.
type Pool struct {
	Limit int64 `json:"limit"`
	Used  int64 `json:"used"`
}

// A HoldingQuery selects a page of holdings. An empty filter selects all.
type HoldingQuery struct {
	Meter, Parent string
	Cursor        string
	Limit         int // 0 for no limit
}

// Holdings returns an org's holdings in the order of their ids.
func (gs *Gauges) Holdings(ctx context.Context, org string, q HoldingQuery) (holdings []Holding, next string, err error) {
	inv, err := gs.readInventory(ctx, org)
	if err == nil && q.Meter != "" {
		_, err = inv.stock(q.Meter)
	}
	if err == nil && q.Parent != "" && inv.byID[q.Parent] == nil {
		err = unknownHolding("parent", q.Parent)
	}
	if err != nil {
		return nil, "", err
	}
	holdings = inv.showAll(func(h *holding) bool {
		return h.id() > q.Cursor && (q.Meter == "" || h.stock.meter.Name == q.Meter) && (q.Parent == "" || h.Parent == q.Parent)
	})
	if q.Limit > 0 && len(holdings) > q.Limit {
		return holdings[:q.Limit], holdings[q.Limit-1].ID, nil
	}
	return holdings, "", nil
}

// Holding reads one holding.
func (gs *Gauges) Holding(ctx context.Context, org, meter, name string) (Holding, error) {
	inv, err := gs.readInventory(ctx, org)
	if err != nil {
		return Holding{}, err
	}
	h, err := inv.find(meter, name)
	if err != nil {
		return Holding{}, err
	}
	return inv.show(h), nil
}

func (inv *inventory) showAll(wanted func(*holding) bool) []Holding {
	shown := []Holding{}
	for _, h := range inv.byID {
		if wanted(h) {
			shown = append(shown, inv.show(h))
		}
	}
	slices.SortFunc(shown, func(a, b Holding) int { return strings.Compare(a.ID, b.ID) })
	return shown
}

func (inv *inventory) show(h *holding) Holding {
	reason := inv.readOnly(h)
	shown := Holding{
		ID: h.id(), Meter: h.stock.meter.Name, Name: h.Name, Parent: h.Parent, State: inv.state(h), CreatedAt: h.CreatedAt, ExpiresAt: h.ExpiresAt,
		ReadOnly: reason != "", ReadOnlyReason: reason, Counted: h.counted, InBundle: h.inBundle, AddOn: h.slotName(),
		OverLimit: h.surplus, LocksAt: h.locksAt(), ArchivesAt: h.archivesAt(),
	}
	if h.slot != nil {
		for meter, limit := range h.slot.Bundle {
			shown.Bundle = nilmap.With(shown.Bundle, meter, Pool{limit, h.drawn[meter]})
		}
	}
	return shown
}

func (inv *inventory) state(h *holding) HoldingState {
	if h.State != HoldingArchived && h.expired(inv.now) {
		return HoldingExpired
	}
	return h.State
}

// readOnly says why a holding may not be changed, and is empty if it may.
func (inv *inventory) readOnly(h *holding) string {
	switch state := inv.state(h); {
	case h.ByCountdown:
		return "countdown"
	case state != HoldingActive:
		return string(state)
	case h.surplus && !h.stock.meter.OverCapacity.Runs():
		return "over_limit"
	case h.parent != nil && inv.readOnly(h.parent) != "":
		return "parent"
	default:
		return ""
	}
}

// A Level is how much of a gauge an org uses.
type Level struct {
	Meter   string
	Pool    Pool // the org's own; its limit may be catalog.Unlimited
	Bundled Pool
}

// Levels reads an org's gauges, and returns a banner for each that is past its
// limit. A full one, such as one store of one, is no cause for alarm.
func (gs *Gauges) Levels(ctx context.Context, org string) (levels []Level, banners []account.Banner, err error) {
	inv, err := gs.readInventory(ctx, org)
	if err != nil {
		return nil, nil, err
	}
	for _, s := range inv.stocks {
		levels = append(levels, Level{s.meter.Name, Pool{s.limit, s.pooled}, s.bundled})
		if s.shortfall() > 0 {
			banners = append(banners, inv.overQuota(s))
		}
	}
	return levels, banners, nil
}

func (inv *inventory) overQuota(s *stock) account.Banner {
	b := account.Banner{Code: "over_quota", Meter: s.meter.Name, Shortfall: s.shortfall()}
	b.Message = fmt.Sprintf("%d %s are in use, %d more than the plan allows.", s.pooled+s.bundled.Used, b.Meter, b.Shortfall)
	var threat string
	for _, h := range s.holdings {
		at, fate := h.locksAt(), HoldingLocked
		if at.IsZero() || h.State == HoldingLocked {
			at, fate = h.archivesAt(), HoldingArchived
		}
		if !at.IsZero() && (b.At == nil || at.Before(*b.At)) {
			b.At, threat = &at, fmt.Sprintf(" Unless there is room by %s, %s will be %s.", at.Format("2 January 2006"), h.Name, fate)
		}
	}
	b.Message += threat
	return b
}
