package meter

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/shopspring/decimal"

	"github.com/tollgate-gw/tollgate/meter/catalog"
)

const maxOverrides = 100

// ErrUnknownOverride is for one that never was, or has been removed.
var ErrUnknownOverride = errors.New("no such override")

// An Override gives one org a module, or another limit on a meter, whatever its
// plan. One that does not expire is a custom limit.
type Override struct {
	ID        string      `json:"id"`
	Module    string      `json:"module,omitempty"`
	Meter     string      `json:"meter,omitempty"`
	Per       catalog.Per `json:"per,omitempty"`
	Limit     int64       `json:"limit"` // or catalog.Unlimited
	Reason    string      `json:"reason"`
	CreatedAt time.Time   `json:"created_at"`
	ExpiresAt time.Time   `json:"expires_at,omitzero"`
}

// An OverageSwitch is an org's own say on one meter's overage.
type OverageSwitch struct {
	Enabled *bool `json:"enabled,omitempty"` // nil leaves it to the plan
	// SpendingCap is the most overage in a window, at the quota's unit price.
	SpendingCap decimal.NullDecimal `json:"spending_cap,omitzero"`
}

// AddOverride stores an override with the origin's reason. Without a Per it
// follows the main quota of whatever plan the org is on. A lasting one replaces the last
// lasting one of its kind.
func (e *Engine) AddOverride(ctx context.Context, by Origin, org string, o Override) (Override, error) {
	cat, now := e.Catalog(), e.today()
	o.ID, o.Reason, o.CreatedAt = "ovr_"+strings.ToLower(rand.Text()[:12]), by.Reason, now
	o.ExpiresAt = o.ExpiresAt.UTC().Truncate(time.Second)
	if err := o.check(cat, now); err != nil {
		return Override{}, err
	}
	_, err := e.change(ctx, by, org, "override.add", func(a *Account) error {
		a.Overrides = slices.DeleteFunc(a.Overrides, func(old Override) bool {
			if old.ExpiresAt.IsZero() {
				return o.ExpiresAt.IsZero() && old.Module == o.Module && old.Meter == o.Meter && old.Per == o.Per
			}
			return !now.Before(old.ExpiresAt)
		})
		if len(a.Overrides) >= maxOverrides {
			return &FieldError{"org", fmt.Sprintf("it has %d overrides, the most allowed; remove one first", maxOverrides)}
		}
		a.Overrides = append(a.Overrides, o)
		return nil
	})
	return o, err
}

func (o *Override) check(cat *catalog.Catalog, now time.Time) error {
	meter := cat.Meter(o.Meter)
	switch {
	case strings.TrimSpace(o.Reason) == "":
		return &FieldError{"reason", "say why the override is given"}
	case !o.ExpiresAt.IsZero() && (!o.ExpiresAt.After(now) || o.ExpiresAt.Year() >= 2100):
		return &FieldError{"expires_at", "use a time in the future, or leave it out for a lasting override"}
	case (o.Module == "") == (o.Meter == ""):
		return &FieldError{"meter", "name a meter or a module, and not both"}
	case o.Module != "" && (o.Per != "" || o.Limit != 0):
		return &FieldError{"module", "a module takes no limit or window"}
	case o.Module != "":
		return checkModule(cat, o.Module)
	case meter == nil:
		return unknownMeter(cat, o.Meter)
	case meter.Free:
		return &FieldError{"meter", o.Meter + " is free, and has no limit to change"}
	case o.Limit < catalog.Unlimited || o.Limit > catalog.MaxLimit:
		return &FieldError{"limit", fmt.Sprintf("use 0 to %d", catalog.MaxLimit)}
	case o.Per != "" && meter.Kind == catalog.Gauge:
		return &FieldError{"per", o.Meter + " is a gauge, and has no window"}
	case o.Per != "" && !slices.Contains(meter.Windows, o.Per):
		return &FieldError{"per", fmt.Sprintf("%s is counted only in the windows that plans put on it: %q", o.Meter, meter.Windows)}
	}
	return nil
}

func checkModule(cat *catalog.Catalog, name string) error {
	if slices.Contains(cat.Modules, name) {
		return nil
	}
	return NotInCatalog("module", name, cat.Modules, func(module string) string { return module })
}

func unknownMeter(cat *catalog.Catalog, name string) error {
	return NotInCatalog("meter", name, cat.Meters, func(m *catalog.Meter) string { return m.Name })
}

// RemoveOverride ends an override now.
func (e *Engine) RemoveOverride(ctx context.Context, by Origin, org, id string) error {
	_, err := e.change(ctx, by, org, "override.remove", func(a *Account) error {
		i := slices.IndexFunc(a.Overrides, func(o Override) bool { return o.ID == id })
		if i < 0 {
			return ErrUnknownOverride
		}
		a.Overrides = slices.Delete(a.Overrides, i, i+1)
		return nil
	})
	return err
}

// SetAddOn sets how many of an add-on an org has. 0 removes it, on any plan. The
// holdings whose ids are in archive are archived in the same step.
func (e *Engine) SetAddOn(ctx context.Context, by Origin, org, name string, quantity int64, archive ...string) (Account, error) {
	return e.change(ctx, by, org, "add_on.set", func(a *Account) error {
		inv, err := e.inventoryOf(ctx, a)
		if err != nil {
			return err
		}
		if err := inv.archiveAll(by, archive); err != nil {
			return err
		}
		return a.setAddOn(inv.cat, name, quantity, e.now())
	})
}

func (a *Account) setAddOn(cat *catalog.Catalog, name string, quantity int64, now time.Time) error {
	switch addOn := cat.AddOn(name); {
	case quantity == 0 && (addOn != nil || a.AddOns[name] > 0):
		delete(a.AddOns, name)
		return nil
	case addOn == nil:
		return unknownAddOn(cat, name)
	case quantity < 0 || quantity > addOn.Max:
		return &FieldError{"quantity", fmt.Sprintf("use 0 to %d", addOn.Max)}
	case !slices.Contains(addOn.Plans, cat.Plan(a.Plan)):
		return &RefusedError{Refusal{
			Cause: BillingRequired, Detail: fmt.Sprintf("The %s add-on is not sold with this org's plan.", name),
			UpgradeHint: Entitle(cat, a, now).planHint("It is with the %s plan.", func(p *catalog.Plan) bool { return slices.Contains(addOn.Plans, p) }),
		}}
	}
	a.AddOns = with(a.AddOns, name, quantity)
	return nil
}

// SwitchOverage replaces an org's say on a meter's overage. The zero switch
// leaves it to the plan.
func (e *Engine) SwitchOverage(ctx context.Context, by Origin, org, meter string, s OverageSwitch) (Account, error) {
	cat := e.Catalog()
	if cat.Meter(meter) == nil {
		return Account{}, unknownMeter(cat, meter)
	}
	if s.SpendingCap.Decimal.IsNegative() {
		return Account{}, &FieldError{"spending_cap", "use an amount of 0 or more"}
	}
	return e.change(ctx, by, org, "overage.switch", func(a *Account) error {
		if s.Enabled == nil && !s.SpendingCap.Valid {
			delete(a.Overage, meter)
			return nil
		}
		var quotas []catalog.Quota
		if plan := cat.Plan(a.Plan); plan != nil {
			quotas = plan.Quotas[meter]
		}
		switch i := slices.IndexFunc(quotas, func(q catalog.Quota) bool { return q.Over == catalog.Bill }); {
		case i < 0:
			return &FieldError{"meter", "the org's plan bills no overage on " + meter}
		case s.SpendingCap.Valid && !quotas[i].UnitPrice.Valid:
			return &FieldError{"spending_cap", "the quota has no unit_price to reckon it by; add one to the catalog"}
		}
		a.Overage = with(a.Overage, meter, s)
		return nil
	})
}

func with[K comparable, V any](m map[K]V, key K, value V) map[K]V {
	if m == nil {
		m = map[K]V{}
	}
	m[key] = value
	return m
}
