package account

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
	"github.com/tollgate-gw/tollgate/meter/internal/nilmap"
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
func (as *Accounts) AddOverride(ctx context.Context, by Origin, org string, o Override) (Override, error) {
	cat, now := as.Catalog(), as.today()
	o.ID, o.Reason, o.CreatedAt = "ovr_"+strings.ToLower(rand.Text()[:12]), by.Reason, now
	o.ExpiresAt = o.ExpiresAt.UTC().Truncate(time.Second)
	if err := o.check(cat, now); err != nil {
		return Override{}, err
	}
	_, err := as.Change(ctx, by, org, "override.add", func(a *Draft) error {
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
		return UnknownMeter(cat, o.Meter)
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

// UnknownMeter refuses a name that is no meter's.
func UnknownMeter(cat *catalog.Catalog, name string) error {
	return NotInCatalog("meter", name, cat.Meters, func(m *catalog.Meter) string { return m.Name })
}

// RemoveOverride ends an override now.
func (as *Accounts) RemoveOverride(ctx context.Context, by Origin, org, id string) error {
	_, err := as.Change(ctx, by, org, "override.remove", func(a *Draft) error {
		i := slices.IndexFunc(a.Overrides, func(o Override) bool { return o.ID == id })
		if i < 0 {
			return ErrUnknownOverride
		}
		a.Overrides = slices.Delete(a.Overrides, i, i+1)
		return nil
	})
	return err
}

// SetAddOn edits how many of an add-on an account has, if its plan allows it.
func SetAddOn(a *Account, cat *catalog.Catalog, name string, quantity int64, now time.Time) error {
	switch addOn := cat.AddOn(name); {
	case quantity == 0 && (addOn != nil || a.AddOns[name] > 0):
		delete(a.AddOns, name)
		return nil
	case addOn == nil:
		return UnknownAddOn(cat, name)
	case quantity < 0 || quantity > addOn.Max:
		return &FieldError{"quantity", fmt.Sprintf("use 0 to %d", addOn.Max)}
	case !slices.Contains(addOn.Plans, cat.Plan(a.Plan)):
		return &RefusedError{Refusal{
			Cause: BillingRequired, Detail: fmt.Sprintf("The %s add-on is not sold with this org's plan.", name),
			UpgradeHint: Entitle(cat, a, now).planHint("It is with the %s plan.", func(p *catalog.Plan) bool { return slices.Contains(addOn.Plans, p) }),
		}}
	}
	a.AddOns = nilmap.With(a.AddOns, name, quantity)
	return nil
}

// SwitchOverage replaces an org's say on a meter's overage. The zero switch
// leaves it to the plan.
func (as *Accounts) SwitchOverage(ctx context.Context, by Origin, org, meter string, s OverageSwitch) (Account, error) {
	cat := as.Catalog()
	if cat.Meter(meter) == nil {
		return Account{}, UnknownMeter(cat, meter)
	}
	if s.SpendingCap.Decimal.IsNegative() {
		return Account{}, &FieldError{"spending_cap", "use an amount of 0 or more"}
	}
	return as.Change(ctx, by, org, "overage.switch", func(a *Draft) error {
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
		a.Overage = nilmap.With(a.Overage, meter, s)
		return nil
	})
}

// UnknownAddOn refuses a name that is no add-on's.
func UnknownAddOn(cat *catalog.Catalog, name string) error {
	return NotInCatalog("add_on", name, cat.AddOns, func(a *catalog.AddOn) string { return a.Name })
}

// SwitchRelease says whether an org's held work on a meter is released when
// there is room. While it is not, new work that fits goes ahead.
func (as *Accounts) SwitchRelease(ctx context.Context, by Origin, org, meter string, enabled bool) (Account, error) {
	cat := as.Catalog()
	switch m := cat.Meter(meter); {
	case m == nil:
		return Account{}, UnknownMeter(cat, meter)
	case !m.Holds && !enabled:
		return Account{}, &FieldError{"meter", "no plan holds work on " + meter}
	}
	return as.Change(ctx, by, org, "release.switch", func(a *Draft) error {
		if a.ReleaseOff = slices.DeleteFunc(a.ReleaseOff, func(off string) bool { return off == meter }); !enabled {
			a.ReleaseOff = append(a.ReleaseOff, meter)
		}
		return nil
	})
}

// SwitchModule turns a module off, or on again, and returns its new state.
// Turning on one that the plan lacks is a [RefusedError].
func (as *Accounts) SwitchModule(ctx context.Context, by Origin, org, module string, enabled bool) (ModuleState, error) {
	cat := as.Catalog()
	if err := checkModule(cat, module); err != nil {
		return "", err
	}
	account, err := as.Change(ctx, by, org, "module.switch", func(a *Draft) error {
		a.ModulesOff = slices.DeleteFunc(a.ModulesOff, func(off string) bool { return off == module })
		if !enabled {
			a.ModulesOff = append(a.ModulesOff, module)
		} else if refusal, refused := RefuseModule(Entitle(cat, a.Account, as.Now()), module); refused {
			return &RefusedError{refusal}
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	return Entitle(cat, &account, as.Now()).Module(module), nil
}
