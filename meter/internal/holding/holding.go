// Package holding keeps gauges: the meters whose level goes both ways, and their
// named units. It knows nothing of leases.
package holding

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/tollgate-gw/tollgate/meter/catalog"
	"github.com/tollgate-gw/tollgate/meter/internal/account"
	"github.com/tollgate-gw/tollgate/meter/internal/answer"
)

// maxHoldings bounds one gauge of one org, since a change reads and weighs them all.
const maxHoldings = 5000

// A name is one segment of a path, and of a holding's id.
var holdingName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.:@+-]{0,127}$`)

// ErrUnknownHolding is for one that never was, or has been removed.
var ErrUnknownHolding = errors.New("no such holding")

// Gauges reads and changes the gauges of the orgs in a store.
type Gauges struct {
	accounts *account.Accounts
	edition  func() (cat *catalog.Catalog, since time.Time)
}

// NewGauges takes the catalog in force, and since when, from edition. The
// accounts' Around must be [Gauges.KeepInStep].
func NewGauges(accounts *account.Accounts, edition func() (cat *catalog.Catalog, since time.Time)) *Gauges {
	return &Gauges{accounts, edition}
}

// A NewHolding is all that a caller says of a holding.
type NewHolding struct {
	Meter, Name string
	Parent      string    // the id of a holding of another gauge, if any
	ExpiresAt   time.Time // zero for never
	// AddOn binds it to a vacant slot of that add-on. Without it, a holding
	// keeps its slot, and gets one when the org's other units run out.
	AddOn string
}

// A HoldingVerdict answers [Gauges.PutHolding].
type HoldingVerdict struct {
	answer.Verdict
	Holding   *Holding         `json:"holding,omitempty" doc:"Absent from a refusal."`
	Shortfall map[string]int64 `json:"shortfall,omitempty" doc:"With a refusal for lack of room: how many units are missing, by meter."`
}

// PutHolding takes a named unit of a gauge, or replaces the parent and expiry
// of one that the org has. It is refused like a consume if there is no room.
func (gs *Gauges) PutHolding(ctx context.Context, by account.Origin, org string, wanted NewHolding) (HoldingVerdict, error) {
	wanted.ExpiresAt = wanted.ExpiresAt.UTC().Truncate(time.Second)
	switch {
	case !holdingName.MatchString(wanted.Name):
		return HoldingVerdict{}, &account.FieldError{Field: "name", Reason: "use 1 to 128 letters, digits and _ . : @ + -, starting with a letter or digit"}
	case !wanted.ExpiresAt.IsZero() && (!wanted.ExpiresAt.After(gs.accounts.Now()) || wanted.ExpiresAt.Year() >= 2100):
		return HoldingVerdict{}, &account.FieldError{Field: "expires_at", Reason: "use a time in the future, or leave it out for a holding that does not expire"}
	}
	var h *holding
	inv, err := gs.changeInventory(ctx, by, org, func(inv *inventory) (err error) {
		h, err = inv.put(by, wanted)
		return err
	})
	if noRoom, ok := errors.AsType[*NoRoomError](err); ok {
		return HoldingVerdict{Verdict: answer.Refused(gs.accounts.Catalog(), &noRoom.Refusal, 0), Shortfall: noRoom.Shortfall}, nil
	}
	if refused, ok := errors.AsType[*account.RefusedError](err); ok && refused.Cause != account.Unavailable {
		return HoldingVerdict{Verdict: answer.Refused(gs.accounts.Catalog(), &refused.Refusal, 0)}, nil
	}
	if err != nil {
		return HoldingVerdict{}, err
	}
	return HoldingVerdict{Verdict: answer.Verdict{Verdict: answer.OK, Remaining: h.stock.remaining()}, Holding: new(inv.show(h))}, nil
}

// changeInventory returns the inventory as it was written. The account's version
// puts all of an org's changes to holdings in one order.
func (gs *Gauges) changeInventory(ctx context.Context, by account.Origin, org string, edit func(*inventory) error) (inv *inventory, err error) {
	_, err = gs.accounts.Change(ctx, by, org, "", func(a *account.Draft) (err error) {
		if inv, err = gs.inventoryOf(ctx, a); err != nil {
			return err
		}
		return edit(inv)
	})
	return inv, err
}

func (inv *inventory) put(by account.Origin, wanted NewHolding) (*holding, error) {
	s, err := inv.stock(wanted.Meter)
	if err != nil {
		return nil, err
	}
	h, before := inv.byID[wanted.Meter+"/"+wanted.Name], ""
	if h != nil {
		before = h.describe()
	} else if h, err = inv.add(by, s, wanted.Name); err != nil {
		return nil, err
	}
	if h.State == HoldingArchived {
		return nil, isArchived(h)
	}
	if err := inv.checkParent(h, wanted.Parent); err != nil {
		return nil, err
	}
	if err := inv.askForSlot(h, wanted.AddOn); err != nil {
		return nil, err
	}
	if h.Parent, h.ExpiresAt = wanted.Parent, wanted.ExpiresAt; h.describe() == before {
		return h, nil
	}
	if err := inv.admit(h); err != nil {
		return nil, err
	}
	inv.note(by, actionPut, s, h.difference("holdings", before, h.describe()))
	return h, nil
}

// add makes way, in a gauge that has the most holdings, by dropping an expired one.
func (inv *inventory) add(by account.Origin, s *stock, name string) (*holding, error) {
	for i := 0; i < len(s.holdings) && len(s.holdings) >= maxHoldings; i++ {
		if old := s.holdings[i]; old.expired(inv.now) && len(inv.children(old)) == 0 {
			inv.drop(by, old)
		}
	}
	if len(s.holdings) >= maxHoldings {
		return nil, &account.FieldError{Field: "meter", Reason: fmt.Sprintf("the org has %d holdings of %s, the most allowed; remove one first", maxHoldings, s.meter.Name)}
	}
	h := &holding{record: record{Name: name, State: HoldingActive, CreatedAt: inv.now.UTC().Truncate(time.Second)}, stock: s}
	s.holdings, inv.byID[h.id()] = append(s.holdings, h), h
	return h, nil
}

func (inv *inventory) checkParent(h *holding, id string) error {
	switch parent := inv.byID[id]; {
	case id == h.Parent || id == "":
		return nil
	case parent == nil:
		return unknownHolding("parent", id)
	case parent.stock == h.stock:
		return &account.FieldError{Field: "parent", Reason: "name a holding of another gauge"}
	case parent.Parent != "" || len(inv.children(h)) > 0:
		return &account.FieldError{Field: "parent", Reason: "a holding cannot both have a parent and be one"}
	case inv.readOnly(parent) != "":
		return &account.FieldError{Field: "parent", Reason: fmt.Sprintf("%s is read-only (%s), and takes nothing new", id, inv.readOnly(parent))}
	}
	return nil
}

func unknownHolding(field, id string) error {
	return &account.FieldError{Field: field, Reason: fmt.Sprintf("the org has no holding %.200q; give its id, as METER/NAME", id)}
}

func (inv *inventory) askForSlot(h *holding, name string) error {
	switch addOn := inv.cat.AddOn(name); {
	case name == "" || (name == h.AddOn && h.counted):
	case addOn == nil:
		return account.UnknownAddOn(inv.cat, name)
	case h.stock.vacant[addOn] == 0:
		return &account.FieldError{Field: "add_on", Reason: fmt.Sprintf("the org has no vacant slot of %s for %s", name, h.stock.meter.Name)}
	default:
		h.AddOn = name
	}
	return nil
}

// describe is a holding in an audit entry.
func (h *holding) describe() string {
	text := string(h.State)
	if h.Parent != "" {
		text += " in " + h.Parent
	}
	if h.AddOn != "" {
		text += " on " + h.AddOn
	}
	if !h.ExpiresAt.IsZero() {
		text += " until " + h.ExpiresAt.Format(time.RFC3339)
	}
	return text
}

// RemoveHolding frees a holding's unit, in any state of the org. Removing it
// again changes nothing. Its expired children go with it; others must go first.
func (gs *Gauges) RemoveHolding(ctx context.Context, by account.Origin, org, meter, name string) error {
	_, err := gs.changeInventory(ctx, by, org, func(inv *inventory) error {
		h, err := inv.find(meter, name)
		if errors.Is(err, ErrUnknownHolding) {
			return nil
		} else if err != nil {
			return err
		}
		for _, child := range inv.children(h) {
			if !child.expired(inv.now) {
				return &account.FieldError{Field: "name", Reason: fmt.Sprintf("%s is the parent of %s; remove or move its children first", h.id(), child.id())}
			}
			inv.drop(by, child)
		}
		inv.drop(by, h)
		return nil
	})
	return err
}

func (inv *inventory) drop(by account.Origin, h *holding) {
	inv.note(by, actionRemove, h.stock, h.difference("holdings", h.describe(), ""))
	h.stock.holdings = h.stock.without(h)
	delete(inv.byID, h.id())
}

func (s *stock) without(h *holding) []*holding {
	return slices.DeleteFunc(s.holdings, func(other *holding) bool { return other == h })
}

func (inv *inventory) find(meter, name string) (*holding, error) {
	if _, err := inv.stock(meter); err != nil {
		return nil, err
	}
	if h := inv.byID[meter+"/"+name]; h != nil {
		return h, nil
	}
	return nil, ErrUnknownHolding
}

func (inv *inventory) children(parent *holding) (children []*holding) {
	for _, s := range inv.stocks {
		for _, h := range s.holdings {
			if h.parent == parent {
				children = append(children, h)
			}
		}
	}
	return children
}
